//! The flags for the dashboard, the API, metrics and notifications.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Context, anyhow};
use nixfleet_console::{
    Access, AccessError, Console, SecretFile,
    notify::{Deliveries, Destination, DestinationError, Link, Notifier},
};
use nixfleet_proto::FleetName;
use nixfleet_reconciler::Handle;
use tokio::task::JoinSet;

use crate::{
    exit::Usage,
    values::{address, positive},
};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Serve the dashboard, the API, metrics and webhooks here; a port alone means loopback
    #[arg(long, value_name = "ADDR", value_parser = address, help_heading = "Monitoring")]
    http: Option<SocketAddr>,
    /// Ask for the token in this file; an address beyond loopback needs this or the next
    #[arg(long, value_name = "FILE", requires = "http", help_heading = "Monitoring")]
    http_token_file: Option<PathBuf>,
    /// Answer anyone, as a proxy in front decides who may look
    #[arg(long, requires = "http", conflicts_with = "http_token_file")]
    #[arg(help_heading = "Monitoring")]
    http_behind_proxy: bool,
    /// Send alerts and rollouts' outcomes to a webhook; FORM is json, slack or ntfy, and a FILE
    /// holds the URL. It may be given several times
    #[arg(long, value_name = "FORM=URL|FILE", help_heading = "Monitoring")]
    notify: Vec<String>,
    /// The shortest time between two messages to a webhook; what happens meanwhile goes in one
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = positive, help_heading = "Monitoring")]
    notify_interval: Duration,
    /// Where people reach the dashboard, for the links in notifications and commit statuses
    #[arg(long, value_name = "URL", help_heading = "Monitoring")]
    dashboard_url: Option<Link>,
}

/// The monitoring set-up, opened early so that mistakes show before a reconciler starts.
pub struct Monitoring {
    console: Option<Console>,
    destinations: Vec<Destination>,
    interval: Duration,
    pub dashboard: Option<Link>,
    notifiers: JoinSet<()>,
}

impl Args {
    pub async fn open(&self, webhook_secret: Option<SecretFile>) -> anyhow::Result<Monitoring> {
        let destinations = self.destinations()?;
        let mut console = None;
        if let Some(address) = self.http {
            let token = self.http_token_file.clone().map(SecretFile::open).transpose()?;
            let access = match Access::new(address, token, self.http_behind_proxy) {
                Err(error @ AccessError::Exposed(_)) => Err(Usage(error.to_string()))?,
                access => access?,
            };
            let bound = Console::bind(address, access, webhook_secret).await;
            console = Some(bound.map_err(|error| {
                anyhow!("cannot serve HTTP on {address}: {error}; give another --http")
            })?);
        }
        let (interval, dashboard) = (self.notify_interval, self.dashboard_url.clone());
        Ok(Monitoring { console, destinations, interval, dashboard, notifiers: JoinSet::new() })
    }

    /// Parses `--notify` by hand, as clap's errors would print a secret URL.
    fn destinations(&self) -> anyhow::Result<Vec<Destination>> {
        let mut all = Vec::<Destination>::new();
        for (text, number) in self.notify.iter().zip(1..) {
            let refuse = |problem: String| Usage(format!("--notify number {number}: {problem}"));
            let one = match Destination::open(text) {
                Err(error @ (DestinationError::Unreadable(_) | DestinationError::Client(_))) => {
                    return Err(error).context(format!("--notify number {number}"));
                }
                opened => opened.map_err(|error| refuse(error.to_string()))?,
            };
            if all.iter().any(|other| other.name() == one.name()) {
                let advice = "give each once, and give their files different names";
                Err(refuse(format!("an earlier one is also called {}; {advice}", one.name())))?;
            }
            all.push(one);
        }
        Ok(all)
    }
}

impl Monitoring {
    /// Starts the console and the notifiers. They run until `self` is dropped.
    pub fn start(&mut self, reconciler: &Handle, fleet: &FleetName) {
        let deliveries = Deliveries::default();
        if let Some(console) = &self.console {
            console.show(reconciler.clone(), deliveries.clone());
            outln!("http: http://{}", console.address());
        }
        for destination in self.destinations.drain(..) {
            let notifier = Notifier {
                reconciler: reconciler.clone(),
                fleet: fleet.clone(),
                destination,
                interval: self.interval,
                dashboard: self.dashboard.clone(),
                deliveries: deliveries.clone(),
            };
            self.notifiers.spawn(notifier.run());
        }
    }
}
