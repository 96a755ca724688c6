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
        match runs.reboot_post(&host.name).map(|post| (post.task.run, post.lost)) {
            Some((id, true)) => {
                let doing =
                    format!("not back from its reboot in run {id}, and keeps its slot until it is");
                return (doing, Some(skip));
            }
            Some((id, false)) => return (format!("rebooting for run {id}"), None),
            None => {}
        }
        let Some(post) = runs.posts(&host.name).iter().find(|post| post.mutating) else {
            let doing = "busy with an action that the log does not know";
            return (doing.into(), host.is_offline().then_some(skip));
        };
        let (id, run) = (post.task.run, runs.get(post.task.run));
        let named = run.map_or(id.to_string(), |run| {
            format!("{} {id} ({})", run.noun(), run.request().action)
        });
        match run {
            _ if post.lost && (!host.is_online() || post.stop || run.is_none()) => {
                (format!("silent under {named}, and keeps its slot until it reports"), Some(skip))
            }
            Some(run) if !post.stop => (format!("busy with {named}"), Some(run.cancel())),
            _ => (format!("busy with {named}, which is being stopped"), None),
        }
    }
}
