//! The instance's side of the agent: it turns ops into calls of a [`Driver`].

use futures_util::future::{BoxFuture, join, pending};
use udi_channels::{Context, End, Error, Event, LooseEnd, Region, Status, Wait, metalanguage};

use super::bindings::{Bindings, EndReport};
use super::{Child, Driver, Failure, Hotplug, Instance};
use crate::management::{
    self, Attribute, DevmgmtReply, EnumerateCb, EnumerateLevel, EnumerateReply, EnumerateResult, FinalCleanupReply,
    MgmtCb, MgmtFlags, MgmtOp, ResourceLevel, UsageCb, UsageReply,
};

/// The indices under which the agent spawns channels to a child process.
#[cfg(target_os = "linux")]
pub(super) const MANAGEMENT: u8 = 0;
pub(super) const TO_PARENT: u8 = 1;
pub(super) const TO_CHILD: u8 = 2;

/// The name of [`Host`] in a hello.
#[cfg(target_os = "linux")]
pub(super) const NAME: &str = "agent_host";

/// What UDI's environment does for an instance without any op. An end that is `None` has been spawned.
#[metalanguage(name = "agent_host")]
pub(super) trait Host {
    /// Makes the driver, in a child process.
    #[op(later)]
    fn start(driver: &str, path: &str, id: u32, attributes: &[Attribute], data: &[u8]) -> Result<(), String>;
    #[op(later)]
    fn bind(end: Option<LooseEnd>) -> Result<(), String>;
    #[op(context)]
    fn attach(child_id: u32, end: Option<LooseEnd>) -> Result<(), String>;
    fn ping() -> ();
    /// How its end of the latest binding to this child fares, or with `None` of that to the parent.
    #[op(context)]
    fn examine(child_id: Option<u32>) -> EndReport;
}

/// The instance's ends of its two channels to the agent.
pub(super) struct Ends(pub(super) End<HostServer>, pub(super) End<management::Driver>);

/// An instance's region, whatever its driver's type.
pub(super) type Hosted = BoxFuture<'static, Result<(), Error>>;

/// The context of the management channel.
pub(super) struct Managed {
    hotplug: Hotplug,
    bindings: Bindings,
    next_child: usize,
}

impl Drop for Managed {
    fn drop(&mut self) {
        self.hotplug.end();
    }
}

pub(super) fn host<D: Driver>(driver: D, instance: &Instance, Ends(host, management): Ends, wait: Wait) -> Hosted {
    let hosting = Hosting { hotplug: instance.hotplug(), bindings: Bindings::default() };
    let managed = Managed { hotplug: instance.hotplug(), bindings: hosting.bindings.clone(), next_child: 0 };
    let region = Region::new(driver).wait(wait).serve_with(host, hosting).serve_with(management, managed);
    let local = region.local().clone();
    let hotplug = instance.hotplug();
    hotplug.on_failure(move |cause| local.__fail(&format!("it failed: {cause}")));
    // The instance has ended only once its extra regions have.
    let both = join(async { region.await.map(drop) }, hotplug.watch_regions());
    Box::pin(async { both.await.0 })
}

/// The context of the host channel.
pub(super) struct Hosting {
    hotplug: Hotplug,
    bindings: Bindings,
}

/// Watches a new binding's end, which has come in the call or been spawned under `index`.
fn take_end<D: Driver>(
    cx: &mut Context<D, HostServer, Hosting>,
    end: Option<LooseEnd>,
    index: u8,
    child_id: Option<u32>,
) -> Result<LooseEnd, Failure> {
    let end = end.map_or_else(|| cx.channel().join_loose(index), Ok)?;
    let Hosting { hotplug, bindings } = cx.context();
    let watch = bindings.watch(child_id, &end, hotplug.clone());
    cx.local().spawn(watch);
    Ok(end)
}

/// A failure's text, short enough for any ring that the agent makes.
pub(super) fn text(failure: impl ToString) -> String {
    failure.to_string().chars().take(1000).collect()
}

impl<D: Driver> HostHandler<Hosting> for D {
    fn start(
        &mut self,
        _: &mut Context<Self, HostServer, Hosting>,
        _: &str,
        _: &str,
        _: u32,
        _: &[Attribute],
        _: &[u8],
        reply: HostStartReply,
    ) {
        reply.not_supported();
    }

    fn bind(&mut self, cx: &mut Context<Self, HostServer, Hosting>, end: Option<LooseEnd>, reply: HostBindReply) {
        let end = take_end(cx, end, TO_PARENT, None);
        let this = cx.local().clone();
        cx.spawn(async move { reply.send(async { <D as Driver>::bind(this, end?).await }.await.map_err(text)) });
    }

    fn attach(
        &mut self,
        cx: &mut Context<Self, HostServer, Hosting>,
        child_id: u32,
        end: Option<LooseEnd>,
    ) -> Result<(), String> {
        let end = take_end(cx, end, TO_CHILD, Some(child_id));
        end.and_then(|end| Driver::attach(self, cx.local(), child_id, end)).map_err(text)
    }

    fn ping(&mut self) {}

    fn examine(&mut self, cx: &mut Context<Self, HostServer, Hosting>, child_id: Option<u32>) -> EndReport {
        cx.context().bindings.report(child_id)
    }
}

type Cx<'a, D> = Context<'a, D, management::Driver, Managed>;

impl<D: Driver> management::DriverHandler<Managed> for D {
    fn usage_ind(&mut self, _: &mut Cx<'_, D>, cb: UsageCb, level: ResourceLevel, reply: UsageReply) {
        self.usage(level);
        reply.usage_res(UsageCb { trace_mask: 0, ..cb });
    }

    fn enumerate_req(&mut self, cx: &mut Cx<'_, D>, cb: EnumerateCb<'_>, level: EnumerateLevel, reply: EnumerateReply) {
        let managed = cx.context();
        match level {
            EnumerateLevel::New => return managed.hotplug.ask(reply),
            EnumerateLevel::Directed => return reply.enumerate_ack(cb, EnumerateResult::Failed, 0),
            EnumerateLevel::Release => {
                managed.bindings.forget(cb.child_id);
                self.release(cb.child_id);
                return reply.enumerate_ack(cb, EnumerateResult::Released, 0);
            }
            EnumerateLevel::Start | EnumerateLevel::StartRescan => managed.next_child = 0,
            EnumerateLevel::Next => managed.next_child += 1,
        }
        match self.enumerate(managed.next_child) {
            Some(child) => child.report(EnumerateResult::Ok, reply),
            None => Child::default().report(EnumerateResult::Done, reply),
        }
    }

    fn devmgmt_req(&mut self, cx: &mut Cx<'_, D>, cb: MgmtCb, op: MgmtOp, _parent_id: u8, reply: DevmgmtReply) {
        let this = cx.local().clone();
        cx.spawn(async move {
            let status = if op == MgmtOp::Unbind {
                D::unbind(this).await;
                Status::OK
            } else {
                D::manage(this, op).await.err().unwrap_or(Status::OK)
            };
            reply.devmgmt_ack(cb, MgmtFlags::empty(), status);
        });
    }

    fn final_cleanup_req(&mut self, cx: &mut Cx<'_, D>, cb: MgmtCb, reply: FinalCleanupReply) {
        let this = cx.local().clone();
        let hotplug = cx.context().hotplug.clone();
        cx.spawn(async move {
            D::cleanup(this).await;
            if hotplug.has_failed() {
                // The answer has no status. The region is about to end with the cause instead.
                pending::<()>().await;
            }
            reply.final_cleanup_ack(cb);
        });
    }

    /// The agent ends an instance by closing this channel, and so does its own end.
    fn channel_event(&mut self, cx: &mut Cx<'_, D>, event: Event) {
        if let Event::Closed(_) = event {
            cx.stop();
        }
    }
}
