//! Why a host is not let in, and what would change that.

use nixfleet_proto::{command::Action, log::AccessChange, view::WhyCode as Code};

use super::{Explainer, Link, link};
use crate::state::{Applicant, Host};

impl<'a> Explainer<'a> {
    /// Explains why an untrusted host is not let in.
    pub(super) fn kept_out(&self, host: &Host) -> Link<'a> {
        let (access, name) = (&self.state.access, &host.name);
        let listed = self.state.release.as_ref().and_then(|release| release.hosts.get(name));
        let by_name = (self.state.release.as_ref())
            .is_some_and(|release| release.security.revoked_hosts.contains(name));
        let token = format!("`nixfleet host token {name}`");
        match (access.applicants.get(name), access.suspended.get(name)) {
            (Some(Applicant::Pending { key }), _) => link(
                Code::NotEnrolled,
                format!(
                    "is pending approval with key {}; compare that with the host's own",
                    key.fingerprint()
                ),
            )
            .ended_by(Action::Admit { host: name.clone(), key: *key }),
            (Some(Applicant::Invited { expires_at, .. }), _) => link(
                Code::NotEnrolled,
                format!(
                    "has a token for {} more; start its agent with --enroll-token",
                    self.until(*expires_at)
                ),
            ),
            (None, Some(anomalies)) => {
                let why = AccessChange::Suspend(anomalies.clone());
                link(Code::Suspended, format!("is {why}; revoke it, or let it in again"))
                    .ended_by(Action::Clear(name.clone()))
            }
            _ if by_name => link(
                Code::Revoked,
                "is revoked; give it a new key, and take it out of `revocations` in the fleet file",
            ),
            _ if !host.revoked => link(
                Code::NotEnrolled,
                format!("is not enrolled; give it a pubkey in the fleet file, or run {token}"),
            ),
            _ if listed.is_some_and(|listed| listed.key.is_some()) => {
                link(Code::Revoked, "is revoked; give it a new key in the fleet file")
            }
            _ => link(Code::Revoked, format!("is revoked; give it a new key, and run {token}")),
        }
    }
}
