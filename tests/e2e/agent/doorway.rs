//! The network between an agent and its bus, which a test can spoil.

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
pub enum Door {
    /// While the host runs a closure named `firewall`, only its old connections work.
    Open,
    Shut,
    /// Takes connections, and says nothing on them.
    Silent,
}

pub struct Doorway {
    pub address: SocketAddr,
    door: watch::Sender<Door>,
    knocks: Arc<AtomicUsize>,
}

impl Doorway {
    pub async fn to(bus: SocketAddr, host: Host) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let (address, knocks) = (listener.local_addr().unwrap(), Arc::new(AtomicUsize::new(0)));
        let (door, state) = watch::channel(Door::Open);
        let counter = knocks.clone();
        tokio::spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                counter.fetch_add(1, Ordering::Relaxed);
                let mut state = state.clone();
                let (door, walled) = (*state.borrow_and_update(), host.current() == "firewall");
                tokio::spawn(async move {
                    let pass = async {
                        match door {
                            Door::Open if !walled => {
                                let mut far = TcpStream::connect(bus).await?;
                                copy_bidirectional(&mut near, &mut far).await.map(drop)
                            }
                            Door::Silent => std::future::pending().await,
                            _ => Ok(()),
                        }
                    };
                    tokio::select! { _ = pass => {}, _ = state.changed() => {} }
                });
            }
        });
        Self { address, door, knocks }
    }

    /// Also ends every connection.
    pub fn set(&self, door: Door) {
        self.door.send_replace(door);
    }

    /// How many connections were tried.
    pub fn knocks(&self) -> usize {
        self.knocks.load(Ordering::Relaxed)
    }
}
