//! Drafts for machines that this one is not.

use super::draft::{Draft, Home};
use crate::config;
use crate::device::gpio::{ChipInfo, Contents};
use crate::device::watchdog::Availability::{self, Forbidden, Free, HeldBySystemd, HeldUnseen};
use crate::device::watchdog::Candidate;
use crate::plan::WatchdogDevice;

fn draft(watchdogs: &[(&str, Availability)]) -> (WatchdogDevice, String) {
    let candidate =
        |(number, (identity, availability)): (usize, &(&str, Availability))| Candidate {
            path: format!("/dev/watchdog{number}").into(),
            identity: Some(identity.to_string()),
            availability: availability.clone(),
        };
    let watchdogs: Vec<_> = watchdogs.iter().enumerate().map(candidate).collect();
    let draft = Draft::new(Home::System, &watchdogs, &[]);
    (config::plan(&draft.toml).hardware.device, draft.warnings.join("\n"))
}

#[test]
fn a_free_chip_goes_before_the_kernels_timer_and_by_its_identity_if_that_is_its_own() {
    let (device, _) = draft(&[("Software Watchdog", Free), ("iTCO_wdt", Free)]);
    assert_eq!(device, WatchdogDevice::Identity("iTCO_wdt".into()));
    let (device, _) = draft(&[("twin", HeldBySystemd), ("twin", Free)]);
    assert_eq!(device, WatchdogDevice::Path("/dev/watchdog1".into()));
    let (device, _) = draft(&[("a\n[rules]", Free)]);
    assert_eq!(device, WatchdogDevice::Path("/dev/watchdog0".into()));
}

#[test]
fn a_chip_that_systemd_may_hold_is_left_to_it_and_both_remedies_are_given() {
    for availability in [HeldBySystemd, HeldUnseen] {
        let (device, warnings) = draft(&[("Broadcom BCM2835 Watchdog timer", availability)]);
        assert_eq!(device, WatchdogDevice::None);
        for words in ["device = \"systemd\"", "RuntimeWatchdogSec=off", "uses no watchdog"] {
            assert!(warnings.contains(words), "{warnings}");
        }
    }
}

/// S10: nothing missing is replaced by a simulation.
#[test]
fn with_no_usable_chip_it_says_that_nothing_is_protected() {
    for (device, warnings) in [draft(&[]), draft(&[("iTCO_wdt", Forbidden)])] {
        assert_eq!(device, WatchdogDevice::None);
        assert!(warnings.contains("nothing is protected"), "{warnings}");
    }
}

#[test]
fn the_examples_name_the_chip_found_and_load_once_the_user_has_given_the_wiring() {
    let contents = Ok(Contents { label: "pinctrl-bcm2711".into(), lines: Vec::new() });
    let chip = ChipInfo { path: "/dev/gpiochip0".into(), contents };
    let Draft { toml, .. } = Draft::new(Home::System, &[], &[chip]);
    assert!(config::plan(&toml).outputs.is_empty());
    let switched_on = toml.replace("\n# ", "\n## ").replace("\n#", "\n");
    assert!(config::read_texts(&switched_on, None).is_err(), "the line or its level is guessed");
    let wired = switched_on.replace("\nline =", "\nline = 17").replace("safe =", "safe = 'low'");
    let plan = config::plan(&wired);
    assert_eq!((plan.tasks.len(), plan.outputs.len()), (2, 1));
    assert!(wired.contains("\nchip = \"pinctrl-bcm2711\"\n"));
}
