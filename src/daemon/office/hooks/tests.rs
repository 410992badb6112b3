use std::time::Duration;

use super::damper::{LONGEST_CALM, SHORTEST_CALM};
use super::lane::{BURST, PACE};
use super::*;
use crate::report::sample::{self, HOSTILE};

const HOUR: u64 = 3600;

fn at(seconds: u64) -> Time {
    Time::ZERO + Duration::from_secs(100_000 + seconds)
}

fn news(event: Occasion) -> News {
    News::new(event, &sample::status(["control"]), "")
}

/// The second and the number of faults of each piece of news.
fn told(seconds: u64, faults: impl Fn(u64) -> usize) -> Vec<(u64, usize)> {
    let faults_at = |second| (0..faults(second)).map(unheard).collect();
    news_times(seconds, faults_at).into_iter().map(|second| (second, faults(second))).collect()
}

fn news_times(seconds: u64, faults: impl Fn(u64) -> Vec<String>) -> Vec<u64> {
    let mut damper = Damper::new(at(0));
    (0..seconds).filter(|&second| damper.is_news(&faults(second), at(second))).collect()
}

fn unheard(node: usize) -> String {
    format!("node {node} is not heard")
}

#[test]
fn a_fault_that_takes_the_place_of_another_is_told_once() {
    assert_eq!(news_times(60, |second| vec![unheard(if second < 20 { 2 } else { 3 })]), [2, 20]);
}

#[test]
fn two_faults_that_take_turns_are_told_a_few_times() {
    let times = news_times(HOUR, |second| vec![unheard((second / 5 % 2) as usize)]);
    assert!((2..=25).contains(&times.len()), "{times:?}");
}

#[test]
fn a_fault_that_counts_is_still_the_same() {
    let faults = |second| {
        let left = crate::time::Pretty(Duration::from_millis(200_000 - second * 1000 - 500));
        vec![format!("task a is PAUSED, for up to {left} more"), format!("{second} actions came")]
    };
    assert_eq!(news_times(200, faults), [2]);
}

#[test]
fn a_new_fault_is_told_at_once_even_beside_an_old_one_and_its_end_after_a_calm() {
    let faults = |second| usize::from(second >= 10) + usize::from((20..30).contains(&second));
    assert_eq!(told(60, faults), [(10, 1), (20, 2), (30 + SHORTEST_CALM.as_secs(), 1)]);
}

#[test]
fn peers_that_are_heard_just_after_the_start_are_no_news() {
    assert_eq!(told(60, |second| if second == 0 { 2 } else { 0 }), []);
}

#[test]
fn a_fault_that_flaps_at_any_rate_is_told_a_few_times_and_its_end_is_told() {
    for period in [1, 3, 10, 60, 300] {
        let flaps = |second| usize::from(second < 5 * HOUR && second / period % 2 == 1);
        let told = told(6 * HOUR, flaps);
        assert!(told.len() <= 20, "every {period} s: {told:?}");
        let &(second, faults) = told.last().unwrap();
        assert!(faults == 0 && second <= 5 * HOUR + LONGEST_CALM.as_secs(), "{told:?}");
    }
}

#[test]
fn a_storm_of_trips_is_paced_and_counted_and_the_last_word_is_what_holds() {
    let (mut lane, mut runs) = (Lane::default(), Vec::new());
    for second in 0..HOUR + 100 {
        if second <= HOUR {
            lane.post(news(if second % 2 == 0 { Occasion::Trip } else { Occasion::Reset }));
        }
        runs.extend(lane.take(at(second)));
        lane.ended();
    }
    assert!(runs.len() as u64 <= u64::from(BURST) + HOUR / PACE.as_secs() + 2, "{}", runs.len());
    assert!(runs[..BURST as usize].iter().all(|news| news.skipped == 0));
    assert_eq!(runs.iter().map(|news| 1 + news.skipped).sum::<u64>(), HOUR + 1);
    assert_eq!(runs.last().unwrap().event, Occasion::Trip);
}

#[test]
fn a_hook_that_is_busy_with_a_fault_is_told_of_a_trip_at_once() {
    let (plan, mut hooks) =
        (crate::config::plan("[[hook]]\ncommand = ['true']"), Hooks::new(Counters::default()));
    let mut post = |event| {
        hooks.post(&plan, &news(event));
        hooks.lanes.values_mut().find_map(|lane| lane.take(at(0))).map(|news| news.event)
    };
    assert_eq!(post(Occasion::Degraded), Some(Occasion::Degraded));
    assert_eq!(post(Occasion::Mended), None);
    assert_eq!(post(Occasion::Trip), Some(Occasion::Trip));
}

#[test]
fn the_variables_hold_text_and_a_bounded_list_of_faults() {
    let status = Status { faults: vec![HOSTILE.into(); 5000], ..sample::status(["control"]) };
    let variables =
        BTreeMap::from_iter(News::new(Occasion::Degraded, &status, HOSTILE).variables());
    assert_eq!(variables["PLANTWD_CAUSE"], escape(HOSTILE));
    let faults: Vec<_> = variables["PLANTWD_FAULTS"].lines().collect();
    assert_eq!(faults, [vec![&*escape(HOSTILE); FAULTS_TOLD], vec!["and 4980 more"]].concat());
    let json: Value = serde_json::from_str(&variables["PLANTWD_JSON"]).unwrap();
    assert_eq!((json["cause"].as_str(), &*variables["PLANTWD_TASK"]), (Some(faults[0]), ""));
}
