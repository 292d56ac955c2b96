//! An instance's life in management ops: usage, enumeration, unbinding and clean-up.

use udi_channels::{Context, Region, Status, channel};
use udi_metalangs::management::{
    Agent, Attribute, DevmgmtReply, Driver, DriverHandler, EnumerateCb, EnumerateLevel, EnumerateReply,
    EnumerateResult, FinalCleanupReply, MgmtCb, MgmtFlags, MgmtOp, ResourceLevel, UsageCb, UsageReply, Value,
};

struct Controller(Attribute);

impl DriverHandler for Controller {
    fn usage_ind(&mut self, _: &mut Context<Self, Driver>, cb: UsageCb, _: ResourceLevel, reply: UsageReply) {
        reply.usage_res(cb);
    }

    fn enumerate_req(
        &mut self,
        _: &mut Context<Self, Driver>,
        cb: EnumerateCb<'_>,
        level: EnumerateLevel,
        reply: EnumerateReply,
    ) {
        match level {
            EnumerateLevel::Start => {
                reply.enumerate_ack(EnumerateCb { child_id: 7, attr_list: &[self.0], ..cb }, EnumerateResult::Ok, 1)
            }
            EnumerateLevel::Next => reply.enumerate_ack(cb, EnumerateResult::Done, 0),
            EnumerateLevel::Release => reply.enumerate_ack(cb, EnumerateResult::Released, 0),
            _ => reply.enumerate_ack(cb, EnumerateResult::Failed, 0),
        }
    }

    fn devmgmt_req(&mut self, _: &mut Context<Self, Driver>, cb: MgmtCb, _: MgmtOp, _: u8, reply: DevmgmtReply) {
        reply.devmgmt_ack(cb, MgmtFlags::empty(), Status::OK);
    }

    fn final_cleanup_req(&mut self, cx: &mut Context<Self, Driver>, cb: MgmtCb, reply: FinalCleanupReply) {
        reply.final_cleanup_ack(cb);
        cx.stop();
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (driver, end) = channel::<Agent>();
    let region = Region::new(Controller(Attribute::new("class", "disk")?)).serve(end).spawn();

    driver.usage_ind(UsageCb::default(), ResourceLevel::Normal).wait()?;
    let child = driver.enumerate_req(EnumerateCb::default(), EnumerateLevel::Start).wait()?.cb;
    assert_eq!((child.child_id, child.attr_list[0].value()), (7, Value::Text("disk")));
    assert_eq!(
        driver.enumerate_req(EnumerateCb::default(), EnumerateLevel::Next).wait()?.result,
        EnumerateResult::Done
    );

    assert_eq!(driver.enumerate_req(child.view(), EnumerateLevel::Release).wait()?.result, EnumerateResult::Released);
    driver.devmgmt_req(MgmtCb, MgmtOp::Unbind, 1).wait()?.status.into_result()?;
    driver.final_cleanup_req(MgmtCb).wait()?;
    region.wait()?;
    println!("found {:?}", child.attr_list);
    Ok(())
}
