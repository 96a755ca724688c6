//! The static gate: a plan that fails a required control is never dispatched.

use nixfleet_proto::{log::Reason, plan::ChannelPlan};

pub fn check(plan: &ChannelPlan) -> Result<Reason, Reason> {
    let mut blocking = plan.violations.iter().filter(|violation| violation.blocking);
    match blocking.next() {
        Some(first) => {
            Err(Reason::Noncompliant { first: first.clone(), count: 1 + blocking.count() as u32 })
        }
        None => Ok(Reason::Admitted { unenforced: plan.violations.len() as u32 }),
    }
}
