//! A program as it was written, with its macros and names not yet looked up.
//!
//! Nothing here contains itself: guards are in postfix order and a rule is a flat list, so neither
//! walking nor dropping a program recurses. An absent part is one that has been refused.

use super::token::{Keyword, Token};
use crate::plan::Needs;
use crate::rcode::{Comparison, Condition, Standing};

#[derive(Default)]
pub struct Syntax {
    pub includes: Vec<Token>,
    pub tasks: Vec<TaskDeclaration>,
    pub logicals: Vec<LogicalDeclaration>,
    pub watchdogs: Vec<WatchdogDeclaration>,
    pub alpha_counts: Vec<AlphaDeclaration>,
    pub rules: Vec<RuleDeclaration>,
    /// Numbers that must be well formed, and have no effect.
    pub unused: Vec<Token>,
    /// The labels of declarations that could not be read.
    pub unread: Vec<Token>,
    /// One of those had a range, or no id that could be made out.
    pub has_unread_ids: bool,
    /// One of those seems to have been an INCLUDE.
    pub has_unread_header: bool,
}

pub struct TaskDeclaration {
    pub ids: Ids,
    pub name: Option<Token>,
    pub node: Token,
    pub local_ids: Option<Ids>,
}

#[derive(Clone, Copy)]
pub enum Ids {
    One(Token),
    Range(Token, Token),
}

pub struct LogicalDeclaration {
    pub id: Token,
    pub name: Option<Token>,
    pub members: Vec<Token>,
}

pub struct WatchdogDeclaration {
    pub id: Token,
    pub watched: Option<(Reference, Needs)>,
    pub deadline: Option<Time>,
    pub reactions: Vec<Reaction>,
}

/// What `ON ERROR` orders, beyond telling the backbone.
#[derive(Clone, Copy)]
pub enum Reaction {
    Warn(Reference),
    Restart(Token),
    Reboot(Token),
}

pub struct AlphaDeclaration {
    pub keyword: Token,
    /// A watchdog or a task. With none, it is for every watchdog that has no other.
    pub owner: Option<Token>,
    pub threshold: Token,
    pub factor: Token,
}

#[derive(Clone, Copy)]
pub struct Time {
    pub amount: Token,
    pub unit: Keyword,
}

#[derive(Clone, Copy)]
pub struct Reference {
    /// `Task`, `Logical` or `Node`.
    pub class: Keyword,
    /// A label, or for a task `*` or `@`.
    pub label: Token,
}

pub struct RuleDeclaration {
    pub keyword: Token,
    /// Starts with an `If`, and no `Fi` comes without one.
    pub steps: Vec<Step>,
}

pub enum Step {
    If(Option<Vec<Term>>),
    Elif(Option<Vec<Term>>),
    Else,
    Fi,
    Act(Token, Order),
}

pub enum Term {
    Is(Condition, Reference),
    Compare(Measure, Reference, Comparison, Token),
    Not,
    And,
    Or,
    For(Time),
}

#[derive(Clone, Copy)]
pub enum Measure {
    Phase,
    Errors,
    Count(Standing),
}

#[derive(Clone, Copy)]
pub enum Order {
    Exclude,
    Reboot(Token),
    Log(Token),
    Call(Token),
    On(Verb, Reference),
}

#[derive(Clone, Copy)]
pub enum Verb {
    Send(Token),
    Warn,
    Start,
    Stop,
    Restart,
    Isolate,
    RemovePhase,
    RemoveAny,
    RemoveValue(Token),
}

impl Term {
    pub fn reference(&self) -> Option<Reference> {
        match *self {
            Term::Is(_, reference) | Term::Compare(_, reference, ..) => Some(reference),
            _ => None,
        }
    }
}
