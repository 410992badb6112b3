//! Which daemons are down for what share of the time, and what the plant can bear meanwhile.
//!
//! Daemons fail and are repaired each by itself, so the shares are exact. What a plant can bear is
//! asked of the engine, by making watchers deaf for good: rules that sit through that are taken to
//! sit through any shorter silence too.

use super::stage::{Stage, Until};
use super::subject::{Variant, Watchers};
use super::{Question, Refusal, Workers, YEAR, yearly};

/// For one policy.
pub struct Outages {
    /// Those under which the plant runs, with none down first.
    pub bearable: Vec<Outage>,
    /// How often the loss of one more daemon stops it.
    pub trips_a_year: f64,
}

pub struct Outage {
    pub down: Watchers,
    /// Of the time that the plant runs.
    pub share: f64,
    /// The watchers that disturb the plant if they all stay deaf.
    pub harmful: Vec<Watchers>,
}

impl Outages {
    pub fn of_each_policy(question: &Question, workers: &Workers) -> Result<Vec<Outages>, Refusal> {
        let Question { subject, policies, deadlines, .. } = question;
        let possible: Vec<Watchers> =
            (0..=subject.all()).filter(|&down| share_of(question, down) > 0.0).collect();
        let longest = deadlines[deadlines.len() - 1];
        let cases: Vec<_> =
            policies.iter().flat_map(|&it| possible.iter().map(move |&down| (it, down))).collect();
        let found = workers.map("trying the rules", &cases, |&(policy, down)| {
            Outage::probe(question, &subject.variant(policy, longest), down)
        });
        let mut found = found.into_iter();
        let of_policy = |_| {
            let bearable: Vec<_> = found.by_ref().take(possible.len()).flatten().collect();
            match bearable.first() {
                Some(Outage { down: 0, .. }) => Ok(Outages::new(question, bearable)),
                _ => Err(Refusal::NeverRuns(subject.task().name)),
            }
        };
        policies.iter().map(of_policy).collect()
    }

    fn new(question: &Question, mut bearable: Vec<Outage>) -> Outages {
        let running: f64 = bearable.iter().map(|outage| outage.share).sum();
        bearable.iter_mut().for_each(|outage| outage.share /= running);
        let mut trips_a_year = 0.0;
        for Outage { down, share, .. } in &bearable {
            for (bit, _) in question.subject.among(!down) {
                if !bearable.iter().any(|other| other.down == down | bit) {
                    trips_a_year += share * losses_a_year(question, bit);
                }
            }
        }
        let latches = question.subject.plan().latches();
        Outages { bearable, trips_a_year: if latches { trips_a_year } else { 0.0 } }
    }
}

impl Outage {
    /// Gives nothing if the plant does not run without those daemons.
    fn probe(question: &Question, variant: &Variant, down: Watchers) -> Option<Outage> {
        let subject = variant.subject;
        let (up, patience) = (subject.all() & !down, variant.patience());
        let disturbs = |deaf| {
            let stage = Stage::started(variant);
            if !stage.is(Until::Running) {
                return true;
            }
            let mut stage = stage.without(down);
            match deaf == up && up != 0 {
                true => stage.run(stage.now() + patience, Until::Disturbed),
                false => stage.idle(patience, deaf, Until::Disturbed),
            }
        };
        if down.count_ones() as usize == subject.plan().nodes().len() || disturbs(0) {
            return None;
        }
        let lossy = if question.conditions.loss > 0.0 { up & subject.remote() } else { 0 };
        let mut harmful: Vec<Watchers> = Vec::new();
        for deaf in (1..=up).filter(|&deaf| deaf & !lossy == 0 || deaf == up) {
            if harmful.iter().any(|fewer| fewer & !deaf == 0) || disturbs(deaf) {
                harmful.push(deaf);
            }
        }
        Some(Outage { down, share: share_of(question, down), harmful })
    }
}

/// Of that one watcher's daemon, while the task lives. The loss of its own machine is a failure.
fn losses_a_year(Question { subject, conditions, .. }: &Question, bit: Watchers) -> f64 {
    let machine = conditions.machine_fails_every.filter(|_| subject.remote() & bit != 0);
    yearly(conditions.daemon_fails_every) + yearly(machine)
}

/// Of all time, in which exactly those daemons are down.
fn share_of(question: &Question, down: Watchers) -> f64 {
    let repair = question.conditions.repair.as_secs_f64() / YEAR;
    let share = |(bit, _)| {
        let odds = losses_a_year(question, bit) * repair;
        (if down & bit != 0 { odds } else { 1.0 }) / (1.0 + odds)
    };
    question.subject.among(Watchers::MAX).map(share).product()
}
