//! Steady requests to every host: the users' view of a rollout.

use std::{
    io,
    net::Ipv4Addr,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
};

use crate::Host;

const PAUSE: Duration = Duration::from_millis(200);

/// The results of the requests to one host.
#[derive(Debug, Clone, Default)]
pub struct Visits {
    pub served: u32,
    pub failed: u32,
    /// The page that the host serves now; `None` if the last request failed.
    pub page: Option<String>,
}

/// Tasks that keep sending requests to each host, until this is dropped.
pub struct Visitors {
    hosts: Vec<(u16, Arc<Counter>)>,
    _tasks: JoinSet<()>,
}

#[derive(Default)]
struct Counter(Mutex<Visits>);

impl Visitors {
    pub fn start(hosts: &[Host]) -> Self {
        let hosts: Vec<(_, Arc<Counter>)> =
            hosts.iter().map(|host| (host.port, Arc::default())).collect();
        let mut tasks = JoinSet::new();
        for (port, counter) in hosts.clone() {
            tasks.spawn(async move {
                loop {
                    counter.visit(port).await;
                    tokio::time::sleep(PAUSE).await;
                }
            });
        }
        Self { _tasks: tasks, hosts }
    }

    /// Sends one more request to each host, and returns the results since the last call.
    pub async fn take(&self) -> Vec<Visits> {
        let mut all = Vec::new();
        for (port, counter) in &self.hosts {
            counter.visit(*port).await;
            all.push(std::mem::take(&mut *counter.lock()));
        }
        all
    }
}

impl Counter {
    fn lock(&self) -> MutexGuard<'_, Visits> {
        self.0.lock().expect("nothing panics while it counts")
    }

    async fn visit(&self, port: u16) {
        let page = front_page(port).await.ok().flatten();
        let mut visits = self.lock();
        *if page.is_some() { &mut visits.served } else { &mut visits.failed } += 1;
        visits.page = page;
    }
}

async fn front_page(port: u16) -> io::Result<Option<String>> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).await?;
    stream.write_all(b"GET / HTTP/1.0\r\n\r\n").await?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await?;
    let served = answer.split_once("\r\n\r\n").filter(|(head, _)| head.starts_with("HTTP/1.0 200"));
    Ok(served.map(|(_, body)| body.trim().to_owned()))
}
