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
    /// The command that lists the jobs which matter, if systemd has started this process.
    pub fn question() -> Option<Command> {
        std::env::var_os("INVOCATION_ID")?;
        let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let unit = groups
            .split(['/', '\n'])
            .rfind(|part| part.ends_with(".service"))
            .unwrap_or("plantwd.service");
        let command = ["systemctl", "list-jobs", "--no-legend", "--plain", "--full", "--", unit];
        Some(
            command
                .into_iter()
                .chain(TARGETS.map(|(target, _)| target))
                .map(String::from)
                .collect(),
        )
    }

    /// Each line of `jobs` is a number, a unit, a type and a state.
    pub fn from_answer(jobs: &str) -> Parting {
        let jobs = || {
            jobs.lines().filter_map(|line| {
                line.split_whitespace().nth(1).zip(line.split_whitespace().nth(2))
            })
        };
        let shutdown =
            TARGETS.into_iter().find(|&(target, _)| jobs().any(|job| job == (target, "start")));
        let restarts = jobs().any(|(_, kind)| kind == "restart");
        shutdown
            .map_or(if restarts { Parting::Restart } else { Parting::Stop }, |(_, parting)| parting)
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
