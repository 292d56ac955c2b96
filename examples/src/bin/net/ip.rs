//! The network service requester: smoltcp on top of the NIC metalanguage.
//!
//! Handlers only note what has come, and ring a bell. One task then runs smoltcp over all of it.
//! Connections belong to the driver and not to its binding, so they outlive the network driver.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use futures::StreamExt;
use futures::channel::mpsc;
use smoltcp::iface::{Config, Interface, PollIngressSingleResult, PollResult};
use smoltcp::time::Instant;
use smoltcp::wire::{EthernetAddress, Ipv4Cidr};
use udi_channels::runtime::timeout;
use udi_channels::{Chain, Context, Local, LooseEnd, Sender};
use udi_metalangs::agent::{Driver, Failure};
use udi_metalangs::nic::{
    BindCb, NicCb, NsrCtrl, NsrCtrlHandler, NsrRx, NsrRxHandler, NsrTx, NsrTxHandler, RxCb, StatusCb, TxCb,
};

use crate::echo::Echo;
use crate::link::Link;

const TX_INDEX: u8 = 1;
const RX_INDEX: u8 = 2;

pub(crate) struct Ip {
    address: Ipv4Cidr,
    started: std::time::Instant,
    echo: Echo,
    /// Made at the first binding, which tells the hardware address.
    interface: Option<Interface>,
    binding: Option<Binding>,
}

struct Binding {
    control: Sender<NsrCtrl>,
    link: Link,
    /// Wakes the task that runs smoltcp. Dropping it ends that task.
    bell: mpsc::Sender<()>,
}

impl Ip {
    pub(crate) fn new(address: Ipv4Cidr) -> Self {
        Self { address, started: std::time::Instant::now(), echo: Echo::new(), interface: None, binding: None }
    }

    fn now(&self) -> Instant {
        Instant::from_micros(self.started.elapsed().as_micros() as i64)
    }

    fn install(&mut self, mut binding: Binding, hardware: EthernetAddress) {
        let now = self.now();
        self.interface.get_or_insert_with(|| {
            let mut config = Config::new(hardware.into());
            config.random_seed = RandomState::new().hash_one(());
            let mut interface = Interface::new(config, &mut binding.link, now);
            interface.update_ip_addrs(|addresses| addresses.extend([self.address.into()]));
            interface
        });
        self.binding = Some(binding);
    }

    fn note(&mut self, change: impl FnOnce(&mut Link)) {
        if let Some(Binding { link, bell, .. }) = &mut self.binding {
            change(link);
            // If it is full, it has been rung already.
            let _ = bell.try_send(());
        }
    }

    /// Does all that can be done now. Gives the time until a timer needs the next turn.
    fn turn(&mut self) -> Option<Duration> {
        let now = self.now();
        let (interface, link, echo) = (self.interface.as_mut()?, &mut self.binding.as_mut()?.link, &mut self.echo);
        echo.listen();
        while interface.poll_ingress_single(now, link, &mut echo.sockets) != PollIngressSingleResult::None {
            echo.listen();
        }
        echo.serve();
        while interface.poll_egress(now, link, &mut echo.sockets) != PollResult::None {}
        // If the network driver has died, the agent binds this one to its successor.
        link.flush().ok()?;
        interface.poll_delay(now, &echo.sockets).filter(|_| link.has_credit()).map(Duration::from)
    }
}

async fn run(this: Local<Ip>, mut bell: mpsc::Receiver<()>) {
    loop {
        let rung = match this.with(Ip::turn) {
            Some(delay) => timeout(delay, bell.next()).await.unwrap_or(Some(())),
            None => bell.next().await,
        };
        if rung.is_none() {
            return;
        }
    }
}

impl Driver for Ip {
    async fn bind(this: Local<Self>, parent: LooseEnd) -> Result<(), Failure> {
        let end = parent.typed::<NsrCtrl>()?;
        let (tx, rx) = (end.channel().spawn::<NsrTx>(TX_INDEX)?, end.channel().spawn::<NsrRx>(RX_INDEX)?);
        let control = end.sender();
        this.serve(end);
        let ack = control.nd_bind_req(BindCb::default(), TX_INDEX, RX_INDEX).await?;
        ack.status.into_result()?;
        let hardware = ack.cb.mac_addr.as_bytes().try_into().map_err(|_| "the adapter has no Ethernet address")?;
        let (link, (bell, rings)) = (Link::new(tx.sender(), rx.sender(), &ack.cb)?, mpsc::channel(0));
        this.with(|ip| ip.install(Binding { control: control.clone(), link, bell }, EthernetAddress(hardware)));
        this.serve(tx);
        this.serve(rx);
        this.spawn(run(this.clone(), rings));
        Ok(control.nd_enable_req(NicCb).await?.status.into_result()?)
    }

    async fn unbind(this: Local<Self>) {
        if let Some(Binding { control, .. }) = this.with(|ip| ip.binding.take()) {
            // A parent that has died has nothing left to unbind.
            let _ = control.nd_disable_req(NicCb).await;
            let _ = control.nd_unbind_req(NicCb).await;
        }
    }
}

impl NsrCtrlHandler for Ip {
    /// TCP rides out a link that is down.
    fn nsr_status_ind(&mut self, _: &mut Context<Self, NsrCtrl>, _: StatusCb) {}
}

impl NsrTxHandler for Ip {
    fn nsr_tx_rdy(&mut self, _: &mut Context<Self, NsrTx>, credits: Chain<TxCb>) {
        self.note(|link| link.add_credits(credits.len()));
    }
}

impl NsrRxHandler for Ip {
    fn nsr_rx_ind(&mut self, _: &mut Context<Self, NsrRx>, packets: Chain<RxCb>) {
        self.note(|link| link.add_packets(packets));
    }

    fn nsr_exp_rx_ind(&mut self, cx: &mut Context<Self, NsrRx>, packets: Chain<RxCb>) {
        self.nsr_rx_ind(cx, packets);
    }
}
