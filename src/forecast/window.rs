//! The deadline that follows a beat: how likely it is that all beats in it are lost, and what they
//! look like when they are.
//!
//! Gaps are rounded to whole cells of about a 2000th of the deadline, which turns the sum over all
//! ways to fill a window into a table. The deadline falls in the middle of a cell, so the table and
//! the engine never differ on whether a beat was in time.

use std::time::Duration;

use super::Rhythm;
use crate::sim::Dice;

const CELLS: usize = 2000;
/// A gap that is rarer than this adds nothing to any figure that is shown.
const UNHEARD_OF: f64 = 1e-40;

pub struct Window<'a> {
    rhythm: &'a Rhythm,
    /// In seconds.
    cell: f64,
    /// A beat is in time if it comes within so many cells.
    room: usize,
    /// The gaps that fit, ascending, and the chance of each.
    gaps: Vec<(usize, f64)>,
}

/// Of windows in which every beat is lost, each with the same chance.
pub struct Losses<'a> {
    window: &'a Window<'a>,
    chance: f64,
    /// For each room that is left after a beat: the chance that no later beat in it gets through.
    silence: Vec<f64>,
}

impl<'a> Window<'a> {
    pub fn new(rhythm: &'a Rhythm, deadline: Duration) -> Window<'a> {
        // With whole cells to a period, a beat that is due just at the deadline is late, as the
        // least jitter would make it.
        let beats = deadline.div_duration_f64(rhythm.usual()).round() as usize;
        let room = CELLS.next_multiple_of(beats) - 1;
        let cell = deadline.as_secs_f64() / (room as f64 + 0.5);
        let window = Window { rhythm, cell, room, gaps: Vec::new() };
        let chance = |cells| (cells, window.share_above(cells - 1) - window.share_above(cells));
        let gaps = (1..=room).map(chance).filter(|&(_, chance)| chance > UNHEARD_OF).collect();
        Window { gaps, ..window }
    }

    fn share_above(&self, cells: usize) -> f64 {
        if cells == 0 { 1.0 } else { self.rhythm.share_above((cells as f64 + 0.5) * self.cell) }
    }

    fn duration(&self, cells: usize) -> Duration {
        Duration::from_secs_f64(cells as f64 * self.cell)
    }

    /// The chance that the task makes no beat in it.
    pub fn stall(&self) -> f64 {
        self.share_above(self.room)
    }

    pub fn draw_gap(&self, dice: &mut Dice) -> Duration {
        self.draw_gap_above(0, dice)
    }

    pub fn draw_stall(&self, dice: &mut Dice) -> Duration {
        self.draw_gap_above(self.room, dice)
    }

    fn draw_gap_above(&self, cells: usize, dice: &mut Dice) -> Duration {
        let share = self.share_above(cells) * dice.fraction();
        let (mut short, mut long) = (cells, cells + 1);
        while self.share_above(long) > share {
            (short, long) = (long, long * 2);
        }
        while long - short > 1 {
            let middle = short.midpoint(long);
            *if self.share_above(middle) > share { &mut short } else { &mut long } = middle;
        }
        self.duration(long)
    }

    pub fn losses(&self, chance: f64) -> Losses<'_> {
        let mut losses = Losses { window: self, chance, silence: Vec::new() };
        for room in 0..=self.room {
            losses.silence.push(self.share_above(room) + losses.by_loss(room));
        }
        losses
    }
}

impl Losses<'_> {
    /// Each gap that fits, with the chance that it comes next and the silence holds.
    fn continuations(&self, room: usize) -> impl Iterator<Item = (usize, f64)> {
        let fitting = self.window.gaps.iter().take_while(move |&&(cells, _)| cells <= room);
        fitting.map(move |&(cells, gap)| (cells, gap * self.chance * self.silence[room - cells]))
    }

    fn by_loss(&self, room: usize) -> f64 {
        self.continuations(room).fold(0.0, |sum, (_, chance)| sum + chance)
    }

    /// The chance that the window holds beats, and that all are lost.
    pub fn chance(&self) -> f64 {
        self.by_loss(self.window.room)
    }

    /// Given that: the gap before each lost beat, and the gap that passes the deadline.
    pub fn draw(&self, dice: &mut Dice) -> (Vec<Duration>, Duration) {
        let (mut gaps, mut room, mut total) = (Vec::new(), self.window.room, self.chance());
        while let Some(cells) = dice.choose(total, self.continuations(room)) {
            gaps.push(self.window.duration(cells));
            room -= cells;
            total = self.silence[room];
        }
        (gaps, self.window.draw_gap_above(room, dice))
    }
}
