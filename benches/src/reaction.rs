//! From a missed deadline to the write that puts the output safe.
//!
//! Each trip is followed by one sleep of the floor, so that both meet the same weather.

use std::sync::mpsc;
use std::thread;
use std::time::Duration;

use plantwd::Task;

use crate::Effort;
use crate::figure::{Figure, Samples, Target};
use crate::machine::{self, LOOP_PRIORITY, MILLISECOND, Process, Timer, now, place, sleep_until};
use crate::network::{Lan, PLANT_PORT, key_of};
use crate::node::{self, Node};

pub const DEADLINE: Duration = Duration::from_millis(20);
const TRIPS: u32 = 1000;
const FLOOR: &str = "a timerfd";

const LOADS: [(&str, Option<&str>); 4] = [
    ("idle", None),
    ("CPU load", Some("--cpu 0")),
    ("memory load", Some("--vm 0 --vm-bytes 2G")),
    ("disk load", Some("--hdd 0 --hdd-bytes 256M")),
];

/// Gets the plant running, lets the task fall silent, and tells how late each node was, in order.
pub fn trip(nodes: &[Node], task: &mut Task) -> Vec<Duration> {
    let limit = now() + Duration::from_secs(60);
    loop {
        assert!(now() < limit, "the plant does not run: {}", nodes[0].log());
        // A daemon whose socket is full says so, and the next try finds it empty.
        let _ = task.beat();
        thread::sleep(MILLISECOND);
        if !nodes.iter().all(Node::runs) {
            nodes[0].reset();
            continue;
        }
        // The daemon's time for the beat is a little later, which counts against it.
        let due = now() + DEADLINE;
        task.beat().unwrap();
        sleep_until(due + 2 * MILLISECOND);
        machine::eventually(|| (!nodes.iter().any(Node::runs)).then_some(()));
        // One that came before is of an earlier beat, and this thread's own fault.
        let late: Option<Vec<_>> = nodes.iter().map(|node| node.pin().0.checked_sub(due)).collect();
        if let Some(mut late) = late {
            late.sort();
            return late;
        }
    }
}

/// The lateness of one node, and that of the floor.
pub fn trips(node: Node, count: usize) -> (Samples, Samples) {
    machine::set_priority(LOOP_PRIORITY);
    let (mut task, nodes, timer) = (node.local_task("control"), [node], Timer::new());
    let (mut ours, mut floor) = (Samples::default(), Samples::default());
    for _ in 0..count {
        ours.add(trip(&nodes, &mut task)[0]);
        let due = now() + DEADLINE;
        timer.wait_until(due);
        floor.add(now() - due);
    }
    (ours, floor)
}

pub fn one_node() -> Node {
    Node::single(&node::task("control", DEADLINE))
}

pub fn beside_the_floor(effort: Effort) -> Vec<Figure> {
    let under = |(load, options): (&str, Option<&str>)| {
        let node = one_node();
        let _load = options.map(|options| {
            let mut command =
                machine::command(&format!("stress-ng --quiet --timeout 600 {options}"));
            Process::start(command.current_dir(place("BENCH_DISK")))
        });
        let (ours, floor) = trips(node, effort.count(TRIPS));
        [("median", 50, 1.5), ("p99", 99, 2.0)].map(|(name, percent, most)| {
            Figure::new(
                format!("Deadline to output, {load}, {name}"),
                ours.percentile(percent),
                "µs",
            )
            .beside(FLOOR, floor.percentile(percent))
            .target(Target::AtMost(most))
        })
    };
    LOADS.into_iter().flat_map(under).collect()
}

/// Contacts wired as 2 out of 3 open with the second node's write.
pub fn of_a_vote(effort: Effort) -> Vec<Figure> {
    const BARE_PORT: u16 = PLANT_PORT + 1;
    let lan = Lan::new(3);
    let nodes = lan.plant(3, &node::task("control", DEADLINE));
    let key = key_of(&nodes[0], "control");
    let mut task = lan.on(1, || Task::with_key("control", key)).unwrap();
    let (sender, receiver) = (lan.sender(1, BARE_PORT), lan.receiver(2, BARE_PORT));
    let ((arrivals, arrived), count) = (mpsc::channel(), effort.count(TRIPS));
    thread::spawn(move || {
        machine::set_priority(LOOP_PRIORITY);
        for _ in 0..count {
            receiver.recv(&mut [0; 1500]).unwrap();
            arrivals.send(now()).unwrap();
        }
    });
    machine::set_priority(LOOP_PRIORITY);
    let (timer, [mut second, mut last, mut floor]) = (Timer::new(), <[Samples; 3]>::default());
    for _ in 0..count {
        let late = trip(&nodes, &mut task);
        second.add(late[1]);
        last.add(late[2]);
        let due = now() + DEADLINE;
        timer.wait_until(due);
        sender.send(&[0; 200]).unwrap();
        floor.add(arrived.recv().unwrap() - due);
    }
    let figure = |which, ours: &Samples| {
        Figure::new(format!("Deadline to the {which} output of 2oo3, median"), ours.median(), "µs")
            .beside("a timerfd and a hop", floor.median())
    };
    vec![figure("second", &second).target(Target::AtMost(2.0)), figure("last", &last)]
}
