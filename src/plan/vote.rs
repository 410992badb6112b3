//! K-out-of-N, and the r-code that it stands for.

use std::fmt;

use crate::id::{LogicalId, TaskId};
use crate::rcode::{Action, Comparison, Instruction, Quantity, Rule, Standing};

/// `needed` of `voters` replicas must vote to trip, with 1 ≤ `needed` ≤ `voters`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vote {
    pub needed: u8,
    pub voters: u8,
    pub on_lost: OnLost,
}

/// What a replica counts as while its node is silent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OnLost {
    /// No more votes are needed than there are replicas left; with none left, trip.
    Degrade,
    /// It votes to trip.
    Trip,
    /// It never votes to trip.
    Ignore,
}

/// What follows when a vote carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Then {
    Exclude,
    Warn,
}

impl Vote {
    /// The rule for `task`, whose replicas are the members of `voters`.
    pub fn rule(self, voters: LogicalId, task: TaskId, then: Then) -> Rule {
        let count = |standing, comparison, value: u8| {
            Instruction::Test(Quantity::Count(voters, standing), comparison, value.into())
        };
        let enough_expired = count(Standing::Expired, Comparison::AtLeast, self.needed);
        let mut code = match self.on_lost {
            OnLost::Degrade => {
                vec![enough_expired, count(Standing::Ok, Comparison::Equal, 0), Instruction::Or]
            }
            OnLost::Trip => {
                vec![count(Standing::Ok, Comparison::AtMost, self.voters - self.needed)]
            }
            OnLost::Ignore => vec![enough_expired],
        };
        code.push(Instruction::SkipUnless(1));
        code.push(Instruction::Act(match then {
            Then::Exclude => Action::Exclude,
            Then::Warn => Action::Warn(task),
        }));
        Rule::new(code).expect("a vote's code is well formed")
    }

    /// Whether a silent task still trips with `lost` replicas gone.
    pub fn can_trip(self, lost: usize) -> bool {
        self.on_lost != OnLost::Ignore || lost <= usize::from(self.voters - self.needed)
    }
}

impl fmt::Display for Vote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}oo{}", self.needed, self.voters)
    }
}

impl fmt::Display for OnLost {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            OnLost::Degrade => "degrade",
            OnLost::Trip => "trip",
            OnLost::Ignore => "ignore",
        })
    }
}

impl fmt::Display for Then {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Then::Exclude => "exclude",
            Then::Warn => "warn",
        })
    }
}
