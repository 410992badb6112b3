//! What becomes of the chip when the daemon is told to stop, which depends on why.
//!
//! systemd sends the same SIGTERM in all four cases, so its queue of jobs is asked.

use std::fs;

use crate::plan::Command;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Parting {
    /// Nobody is going to feed it, so it is disarmed.
    #[default]
    Stop,
    /// It stays armed, in case the machine hangs before the next daemon is up.
    Restart,
    /// It stays armed, to finish a shutdown that hangs.
    Reboot,
    /// It is disarmed, or it would turn a slow power-off into a reboot.
    PowerOff,
}

const TARGETS: [(&str, Parting); 4] = [
    ("poweroff.target", Parting::PowerOff),
    ("halt.target", Parting::PowerOff),
    ("reboot.target", Parting::Reboot),
    ("kexec.target", Parting::Reboot),
];

impl Parting {
    /// The daemon's unit, as it is shipped.
    pub const UNIT: &str = "plantwd.service";

    /// The command that lists the jobs which matter, if systemd has started this process.
    pub fn question() -> Option<Command> {
        std::env::var_os("INVOCATION_ID")?;
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let unit = groups.split(['/', '\n']).rfind(|part| part.ends_with(".service"));
        Some(Parting::question_about(unit.unwrap_or(Parting::UNIT)))
    }

    pub fn question_about(unit: &str) -> Command {
        let units = TARGETS.map(|(target, _)| target).into_iter().chain([unit]);
        let command = ["systemctl", "list-jobs", "--no-legend", "--plain", "--full", "--"];
        command.into_iter().chain(units).map(String::from).collect()
    }

    /// About any unit, since it changes nothing and every user may ask it.
    pub fn is_question(steps: &[Command]) -> bool {
        let [command] = steps else { return false };
        command.last().is_some_and(|unit| *command == Parting::question_about(unit))
    }

    pub fn from_answer(answer: &str) -> Parting {
        let is_queued = |target| jobs(answer).any(|job| job == (target, "start"));
        let shutdown = TARGETS.into_iter().find(|&(target, _)| is_queued(target));
        let restarts = jobs(answer).any(|(_, kind)| kind == "restart");
        shutdown
            .map_or(if restarts { Parting::Restart } else { Parting::Stop }, |(_, parting)| parting)
    }

    /// Whether, by the answer, the daemon is going to be stopped in any of the four ways.
    pub fn is_ahead(answer: &str) -> bool {
        jobs(answer).any(|(_, kind)| ["stop", "restart"].contains(&kind))
    }

    pub fn stays_armed(self) -> bool {
        matches!(self, Parting::Restart | Parting::Reboot)
    }

    pub fn words(self) -> &'static str {
        match self {
            Parting::Stop => "",
            Parting::Restart => ", for a restart; the chip stays armed",
            Parting::Reboot => ", for a reboot; the chip stays armed",
            Parting::PowerOff => ", for a power-off",
        }
    }
}

/// The unit and the type of each. A line has a number, those two and a state.
fn jobs(answer: &str) -> impl Iterator<Item = (&str, &str)> {
    answer
        .lines()
        .filter_map(|line| line.split_whitespace().nth(1).zip(line.split_whitespace().nth(2)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_four_cases_are_told_apart() {
        for (jobs, parting) in [
            ("", Parting::Stop),
            ("812 plantwd.service stop running\n", Parting::Stop),
            ("812 plantwd.service restart running\n", Parting::Restart),
            (
                "790 reboot.target start waiting\n812 plantwd.service stop running\n",
                Parting::Reboot,
            ),
            (
                "812 plantwd.service restart running\n790 poweroff.target start waiting\n",
                Parting::PowerOff,
            ),
            ("Failed to connect to bus: No such file or directory\n", Parting::Stop),
        ] {
            assert_eq!(Parting::from_answer(jobs), parting, "{jobs}");
        }
    }
}
