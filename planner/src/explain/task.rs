//! A host that a run or a job holds up.

use nixfleet_proto::{command::Action, view::WhyCode as Code};

use super::{Explainer, Explanation, Link, command_line, link};
use crate::state::Host;

impl<'a> Explainer<'a> {
    pub fn busy_host(&self, host: &Host) -> Explanation {
        self.follow(host.name.as_str(), self.tasked(host))
    }

    pub(super) fn tasked(&self, host: &Host) -> Link<'a> {
        let (doing, action) = self.task(host);
        Link {
            command: action.as_ref().map(command_line),
            ..link(Code::Run, format!("is {doing}"))
        }
    }

    /// Such as `busy with run 3f9a0c11d2e4 (service.restart)`, and the command that ends that.
    pub(super) fn task(&self, host: &Host) -> (String, Option<Action>) {
        let runs = &self.state.runs;
        let skip = Action::Skip(host.name.clone());
        match runs
            .reboot_task(&host.name)
            .map(|assigned_task| (assigned_task.task.run, assigned_task.lost))
        {
            Some((id, true)) => {
                let doing =
                    format!("not back from its reboot in run {id}, and keeps its slot until it is");
                return (doing, Some(skip));
            }
            Some((id, false)) => return (format!("rebooting for run {id}"), None),
            None => {}
        }
        let Some(assigned_task) =
            runs.assigned(&host.name).iter().find(|assigned_task| assigned_task.mutating)
        else {
            let doing = "busy with an action that the log does not know";
            return (doing.into(), host.is_offline().then_some(skip));
        };
        let (id, run) = (assigned_task.task.run, runs.get(assigned_task.task.run));
        let named = run.map_or(id.to_string(), |run| {
            format!("{} {id} ({})", run.noun(), run.request().action)
        });
        match run {
            _ if assigned_task.lost
                && (!host.is_online() || assigned_task.stop || run.is_none()) =>
            {
                (format!("silent under {named}, and keeps its slot until it reports"), Some(skip))
            }
            Some(run) if !assigned_task.stop => (format!("busy with {named}"), Some(run.cancel())),
            _ => (format!("busy with {named}, which is being stopped"), None),
        }
    }
}
