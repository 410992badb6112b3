//! An open watchdog device: taking it into use, and letting it go.

use std::time::Duration;

use nix::errno::Errno;

use super::driver::Driver;
use super::machine::{Entry, Found};
use super::timeout::negotiate;
use super::{ChipError, ChipFacts};
use crate::sys::watchdog::{ALARM_ONLY, CARD_RESET, MAGIC_CLOSE, Support};

const SOFTDOG: &str = "Software Watchdog";

/// Sets up a device that opening has just armed. One that cannot be fed is disarmed again.
pub fn start(
    driver: &mut impl Driver,
    found: &Found,
    wanted: Duration,
) -> Result<ChipFacts, ChipError> {
    let device = found.path.display().to_string();
    let Support { identity, options } = driver.support().unwrap_or_default();
    let agreement = negotiate(driver, &identity, wanted);
    // IPMI's timer starts only now.
    if let Err(errno) = driver.feed() {
        return Err(match stop(driver) {
            Ok(()) => ChipError::Unfed { device, errno },
            Err(_) => ChipError::StaysArmed { device, reason: "it can be neither fed nor stopped" },
        });
    }
    let nowayout = found.entry.as_ref().is_some_and(Entry::nowayout);
    let remarks = agreement.remark.into_iter().chain(cautions(&identity, Some(options), nowayout));
    Ok(ChipFacts {
        device,
        simulated: false,
        timeout: agreement.timeout,
        feed_every: agreement.feed_every,
        nowayout,
        // Most drivers that report this do not list it among their options.
        caused_boot: driver.boot_status().is_ok_and(|status| status & CARD_RESET != 0),
        remarks: remarks.collect(),
        identity: if identity.is_empty() { "unknown".into() } else { identity },
    })
}

/// Asks in both ways, or gives the reason why the timer runs on. The magic close alone would not
/// do: it fails in silence, and waits for the last copy of the descriptor.
pub fn stop(driver: &mut impl Driver) -> Result<(), &'static str> {
    match (driver.disable(), driver.write(b'V')) {
        (Err(Errno::EBUSY), _) => Err("its driver has nowayout set"),
        (Err(_), Err(_)) => Err("its driver did not stop it"),
        _ => Ok(()),
    }
}

/// What the user should know of a driver. Its options are known only once it is open.
pub fn cautions(identity: &str, options: Option<u32>, nowayout: bool) -> Vec<String> {
    let cautions = [
        (nowayout, "nowayout is set: once plantwd stops, the machine resets."),
        (identity == SOFTDOG, "softdog is a timer in the kernel, and no help in a hard hang."),
        (
            options == Some(0) && !nowayout,
            "The driver lists no options: test that killing plantwd resets the machine.",
        ),
        (
            options.is_some_and(|it| it != 0 && it & MAGIC_CLOSE == 0) && !nowayout,
            "The driver has no magic close, so a crash of plantwd stops the timer: \
             load it with nowayout=1.",
        ),
        (
            options.is_some_and(|it| it & ALARM_ONLY != 0),
            "This chip only raises an alarm: it does not reset the machine.",
        ),
    ];
    cautions.into_iter().filter(|&(applies, _)| applies).map(|(_, text)| text.into()).collect()
}
