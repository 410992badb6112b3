use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::{OpenOptionsExt, symlink};
use std::path::Path;
use std::time::Duration;

use nix::sys::stat::Mode;
use tempfile::tempdir;

use super::kernel::{Contents, LineInfo};
use super::*;
use crate::id::Name;
use crate::plan::{Level, Line};
use crate::sys::clock;

fn output(name: &str, chip: GpioChip, line: Line, safe: Level) -> Output {
    Output { name: Name::new(name).unwrap(), chip, line, safe, delay: Duration::ZERO }
}

fn simulated(name: &str, path: &Path, line: Line, safe: Level) -> Output {
    output(name, GpioChip::Simulated(path.into()), line, safe)
}

fn labelled(name: &str, label: &str, line: Line) -> Output {
    output(name, GpioChip::Label(label.into()), line, Level::Low)
}

fn named(name: &str) -> Line {
    Line::Name(name.into())
}

fn set(outputs: &[u32]) -> OutputSet {
    outputs.iter().copied().map(OutputId).collect()
}

/// Lines are written `NAME` or `NAME:CONSUMER`.
fn chip(path: impl AsRef<Path>, label: &str, lines: &[&str]) -> ChipInfo {
    let line = |text: &&str| {
        let mut parts = text.split(':').map(String::from);
        LineInfo { name: parts.next().unwrap(), consumer: parts.next() }
    };
    let contents = Contents { label: label.into(), lines: lines.iter().map(line).collect() };
    ChipInfo { path: path.as_ref().into(), contents: Ok(contents) }
}

fn board() -> Vec<ChipInfo> {
    vec![
        chip("/dev/gpiochip0", "expander", &["", ""]),
        chip("/dev/gpiochip1", "expander", &["", ""]),
        chip("/dev/gpiochip4", "header", &["", "RELAY", "NC", "NC", "LED:led0", "OURS:plantwd"]),
    ]
}

fn refusal(output: Output) -> GpioError {
    requests(&[output], &board()).unwrap_err()
}

#[track_caller]
fn assert_says(error: &GpioError, words: &[&str]) {
    let message = error.to_string();
    assert!(words.iter().all(|word| message.contains(word)), "{message}");
}

/// The lines of a trace, without their times.
fn changes(text: &str) -> Vec<&str> {
    text.lines().map(|line| line.split_once(' ').unwrap().1).collect()
}

/// A simulated chip whose writes fail while it is jammed.
struct Jammable(File);

impl Jammable {
    fn at(path: &Path) -> Jammable {
        nix::unistd::mkfifo(path, Mode::S_IRWXU).unwrap();
        let mut options = File::options();
        Jammable(options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open(path).unwrap())
    }

    fn jam(&mut self) {
        while self.0.write(b"\n").is_ok() {}
    }

    fn drain(&mut self) -> String {
        let mut text = Vec::new();
        self.0.read_to_end(&mut text).unwrap_err();
        String::from_utf8(text).unwrap()
    }
}

#[test]
fn a_chip_is_found_by_label_whatever_its_number_and_a_line_by_name_or_offset() {
    let outputs =
        [labelled("a", "header", named("RELAY")), labelled("b", "header", Line::Offset(0))];
    let found: Vec<_> = describe(&outputs, &board()).into_iter().map(Result::unwrap).collect();
    assert_eq!(found, ["/dev/gpiochip4 (header) line 1", "/dev/gpiochip4 (header) line 0"]);
    assert_eq!(requests(&outputs, &board()).unwrap().len(), 1);
}

#[test]
fn a_missing_chip_is_refused_and_the_others_are_listed() {
    for chip in [GpioChip::Label("rp1".into()), GpioChip::Path("/dev/no-such-gpiochip".into())] {
        let error = refusal(output("permit", chip, Line::Offset(0), Level::Low));
        assert_says(&error, &["\"permit\"", "/dev/gpiochip4 (header)", "load its driver"]);
    }
}

#[test]
fn a_label_or_a_name_that_fits_twice_is_refused() {
    let error = refusal(labelled("permit", "expander", Line::Offset(0)));
    assert_says(&error, &["one of /dev/gpiochip0, /dev/gpiochip1"]);
    assert_says(&refusal(labelled("permit", "header", named("NC"))), &["one of 2, 3"]);
}

#[test]
fn a_missing_line_is_refused_with_those_that_exist() {
    assert_says(&refusal(labelled("permit", "header", Line::Offset(6))), &["has 6 lines"]);
    for name in ["relay", ""] {
        assert_says(&refusal(labelled("permit", "header", named(name))), &["RELAY, NC, NC, LED"]);
    }
}

#[test]
fn a_busy_line_names_its_consumer_and_only_a_probe_forgives_plantwd() {
    let outputs = [labelled("a", "header", named("LED")), labelled("b", "header", named("OURS"))];
    let probed = describe(&outputs, &board());
    assert_says(probed[0].as_ref().unwrap_err(), &["line 4 is in use by \"led0\""]);
    assert!(probed[1].as_ref().unwrap().ends_with("now held by plantwd"));
    assert_says(&refusal(outputs[1].clone()), &["in use by \"plantwd\"", "SIGKILL"]);
}

#[test]
fn one_line_under_two_spellings_is_refused() {
    let directory = tempdir().unwrap();
    let (node, link) = (directory.path().join("gpiochip0"), directory.path().join("gpiochip4"));
    fs::write(&node, "").unwrap();
    symlink(&node, &link).unwrap();
    let chips = [chip(node.canonicalize().unwrap(), "header", &["", "RELAY"])];
    let outputs = [
        labelled("permit", "header", named("RELAY")),
        output("brake", GpioChip::Path(link), Line::Offset(1), Level::High),
    ];
    let error = requests(&outputs, &chips).unwrap_err();
    assert_says(&error, &["output \"brake\"", "already output \"permit\""]);
}

#[test]
fn a_forbidden_chip_is_not_mistaken_for_none() {
    let chips = [ChipInfo { path: "/dev/null".into(), contents: Err(Errno::EACCES) }];
    let by_path = output("a", GpioChip::Path("/dev/null".into()), Line::Offset(0), Level::Low);
    assert_says(&requests(&[by_path], &chips).unwrap_err(), &["run as root"]);
    let by_label = labelled("a", "header", Line::Offset(0));
    assert_says(&requests(&[by_label], &chips).unwrap_err(), &["unreadable: Permission denied"]);
}

#[test]
fn nothing_is_claimed_or_simulated_when_one_chip_is_missing() {
    let directory = tempdir().unwrap();
    let outputs = [
        simulated("a", &directory.path().join("gpio"), Line::Offset(0), Level::Low),
        output("b", GpioChip::Path(directory.path().join("chip")), Line::Offset(0), Level::Low),
    ];
    assert_says(&Outputs::claim(&outputs).unwrap_err(), &["there is no GPIO chip"]);
    assert!(probe(&outputs)[0].is_ok());
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 0);
}

#[test]
fn a_simulation_never_writes_to_a_device() {
    let outputs = [simulated("a", Path::new("/dev/null"), Line::Offset(0), Level::Low)];
    assert_says(&Outputs::claim(&outputs).unwrap_err(), &["names a device"]);
    assert_says(probe(&outputs)[0].as_ref().unwrap_err(), &["names a device"]);
}

#[test]
fn outputs_start_safe_and_only_changes_are_traced() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("gpio");
    fs::write(&path, "0 earlier 1\n").unwrap();
    let before = clock::now().0;
    let mut outputs = Outputs::claim(&[
        simulated("permit", &path, Line::Offset(17), Level::Low),
        simulated("brake", &path, named("BRAKE"), Level::High),
    ])
    .unwrap();
    for running in [set(&[]), set(&[0, 1]), set(&[0, 1]), set(&[1])] {
        outputs.set(running).unwrap();
        assert_eq!(outputs.applied(), running);
    }
    let text = fs::read_to_string(path).unwrap();
    assert_eq!(changes(&text), ["earlier 1", "17 0", "BRAKE 1", "17 1", "BRAKE 0", "17 0"]);
    let times = text.lines().skip(1).map(|line| line.split(' ').next().unwrap().parse().unwrap());
    assert!([before].into_iter().chain(times).chain([clock::now().0]).is_sorted());
}

#[test]
fn a_failing_chip_holds_back_no_other_and_is_written_again() {
    let directory = tempdir().unwrap();
    let (bad, good) = (directory.path().join("bad"), directory.path().join("good"));
    let mut chip = Jammable::at(&bad);
    let mut outputs = Outputs::claim(&[
        simulated("a", &bad, Line::Offset(0), Level::Low),
        simulated("b", &good, Line::Offset(0), Level::Low),
    ])
    .unwrap();
    outputs.set(set(&[0, 1])).unwrap();
    chip.jam();
    let failure = outputs.set(set(&[])).unwrap_err();
    assert_eq!((failure.output, failure.errno), (OutputId(0), Errno::EAGAIN));
    assert_eq!(outputs.applied(), set(&[0]));
    assert_eq!(changes(&fs::read_to_string(good).unwrap()), ["0 0", "0 1", "0 0"]);
    chip.drain();
    outputs.set(set(&[])).unwrap();
    assert_eq!(changes(&chip.drain()), ["0 0"]);
    assert_eq!(outputs.applied(), set(&[]));
}

#[test]
fn a_failed_write_to_run_is_not_trusted_to_have_left_the_pin_safe() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("gpio");
    let mut chip = Jammable::at(&path);
    let mut outputs =
        Outputs::claim(&[simulated("a", &path, Line::Offset(3), Level::Low)]).unwrap();
    chip.jam();
    outputs.set(set(&[0])).unwrap_err();
    assert_eq!(outputs.applied(), set(&[]));
    chip.drain();
    outputs.set(set(&[])).unwrap();
    assert_eq!(changes(&chip.drain()), ["3 0"]);
}
