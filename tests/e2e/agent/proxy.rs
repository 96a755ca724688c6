//! A TCP proxy between an agent and its bus, with which a test can break the network.

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::watch,
};

use crate::harness::Host;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ProxyMode {
    /// While the host runs a closure named `firewall`, only its old connections work.
    Open,
    Shut,
    /// Takes connections, and says nothing on them.
    Silent,
}

pub struct Proxy {
    pub address: SocketAddr,
    door: watch::Sender<ProxyMode>,
    connection_attempts: Arc<AtomicUsize>,
}

impl Proxy {
    pub async fn to(bus: SocketAddr, host: Host) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let (address, connection_attempts) =
            (listener.local_addr().unwrap(), Arc::new(AtomicUsize::new(0)));
        let (door, state) = watch::channel(ProxyMode::Open);
        let counter = connection_attempts.clone();
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                counter.fetch_add(1, Ordering::Relaxed);
                let mut state = state.clone();
                let (door, walled) = (*state.borrow_and_update(), host.current() == "firewall");
                tokio::spawn(async move {
                    let pass = async {
                        match door {
                            ProxyMode::Open if !walled => {
                                let mut far = TcpStream::connect(bus).await?;
                                copy_bidirectional(&mut near, &mut far).await.map(drop)
                            }
                            ProxyMode::Silent => std::future::pending().await,
                            _ => Ok(()),
                        }
                    };
                    tokio::select! { _ = pass => {}, _ = state.changed() => {} }
                });
            }
        });
        Self { address, door, connection_attempts }
    }

    /// Changes how the proxy behaves, and closes every open connection.
    pub fn set(&self, door: ProxyMode) {
        self.door.send_replace(door);
    }

    /// How many connections were tried.
    pub fn connection_attempts(&self) -> usize {
        self.connection_attempts.load(Ordering::Relaxed)
    }
}
