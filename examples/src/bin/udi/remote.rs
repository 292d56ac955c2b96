//! The same RAM disk, behind a TCP connection. Both sides run here, on loopback.

use std::net::Ipv4Addr;

use udi_channels::network::{Options, TcpListener};
use udi_channels::{Context, End, Local, LooseEnd, Region, metalanguage};
use udi_examples::ram_disk::RamDisk;
use udi_metalangs::agent::{Child, Driver, Failure};
use udi_metalangs::gio;

/// Asks another machine to serve a GIO channel.
#[metalanguage]
trait Export {
    #[op(context)]
    fn open(end: End<gio::Provider>);
}

impl ExportHandler for RamDisk {
    fn open(&mut self, cx: &mut Context<Self, ExportServer>, end: End<gio::Provider>) {
        cx.serve(end);
    }
}

/// Stands for the disk in the tree, and sends its child's channel across the link.
pub(crate) struct RemoteDisk {
    address: std::net::SocketAddr,
    machine: Option<End<Export>>,
}

/// The other machine.
fn serve(disk: RamDisk, mut listener: TcpListener<ExportServer>) {
    let region = Region::new(disk).name("tcp-ramdisk");
    let this = region.local().clone();
    region.local().spawn(async move {
        // A failure here fails the connection, and the other side reports that.
        if let Ok((end, link)) = listener.accept().await {
            this.serve(end);
            let _ = link.await;
        }
    });
    region.spawn();
}

impl RemoteDisk {
    pub(crate) fn new(size: u64) -> Result<Self, Failure> {
        let listener = Options::new().listen_tcp((Ipv4Addr::LOCALHOST, 0).into())?;
        let address = listener.local_addr();
        serve(RamDisk::new(size)?, listener);
        Ok(Self { address, machine: None })
    }
}

impl Driver for RemoteDisk {
    async fn bind(this: Local<Self>, _bus: LooseEnd) -> Result<(), Failure> {
        let (machine, link) = Options::new().connect_tcp::<Export>(this.with(|disk| disk.address)).await?;
        this.spawn(async { drop(link.await) });
        this.with(|disk| disk.machine = Some(machine));
        Ok(())
    }

    fn enumerate(&mut self, index: usize) -> Option<Child> {
        (index == 0).then(RamDisk::child)
    }

    fn attach(&mut self, _: &Local<Self>, _child_id: u32, child: LooseEnd) -> Result<(), Failure> {
        Ok(self.machine.as_ref().ok_or("not connected")?.open(child.typed()?).post()?)
    }
}
