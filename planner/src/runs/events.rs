//! Describes the decisions about runs and jobs, for events.

use nixfleet_proto::{
    HostName,
    command::Action,
    log::{BudgetUse, RunChange, Verdict},
    runs::TaskId,
};

/// What happened, to which hosts, and the use of their budgets.
pub fn tell(change: &RunChange) -> (String, &[HostName], &[BudgetUse]) {
    use RunChange as C;
    let of = |task: &TaskId| format!("task {}/{}", task.run, task.attempt);
    let (told, hosts): (_, &[_]) = match change {
        C::Open { id, by, command, .. } => match &command.action {
            Action::Run(request) if request.job().is_some() => {
                (format!("job {id} is queued: {}, for {by}", request.action), &[])
            }
            Action::Run(request) => (format!("run {id} begins: {}, for {by}", request.action), &[]),
            _ => (format!("{id} begins"), &[]),
        },
        C::Reopen { id, .. } => (format!("job {id} is queued again"), &[]),
        C::Skip { id, hosts, why } => (format!("skipped in run {id}: {why}"), hosts),
        C::Assign { task, hosts, budgets, .. } => {
            return (format!("{} is assigned", of(task)), hosts, budgets);
        }
        C::Begin { task, hosts } => (format!("{} is running", of(task)), hosts),
        C::Lose { task, hosts, why } => (format!("{} is lost: {why}", of(task)), hosts),
        C::End { task, hosts, verdict: Verdict { status, detail, .. } } => {
            let detail = detail.as_ref().map(|detail| format!(": {detail}")).unwrap_or_default();
            (format!("{} has ended as {status}{detail}", of(task)), hosts)
        }
        C::Decline { task, hosts, why, .. } => {
            (format!("{} is taken back; {why}", of(task)), hosts)
        }
        C::Stop { id, why, kills: true } => (format!("{id} is stopped: {why}"), &[]),
        C::Stop { id, why, .. } => (format!("{id} starts nothing more: {why}"), &[]),
        C::Close { id, state } => (format!("{id} is {state}"), &[]),
        C::Forget { ids } => (format!("{} old runs and jobs are no longer listed", ids.len()), &[]),
    };
    (told, hosts, &[])
}
