//! The named values of the five metalanguages against UDI's.

mod conformance_facts;

use std::collections::BTreeMap;

use conformance_facts::{c_struct, rows};
use udi_channels::mei;
use udi_channels::{OpsVector, RawEnd, Status, channel};
use udi_metalangs::management::{self, Agent, Attribute, EnumerateCb, EnumerateLevel, Filter, Value};
use udi_metalangs::{bridge, gio, nic, scsi};

/// Limits that nothing here needs, since lengths travel with their objects.
const NOT_DECLARED: [&str; 2] = ["GIO_MAX_PARAMS_SIZE", "GIO_OP_MAX"];

/// The untyped bytes that an attribute and a filter travel as.
fn on_the_wire(attribute: Attribute, filter: Filter) -> (Vec<u8>, Vec<u8>) {
    let (agent, driver) = channel::<Agent>();
    let mut driver = RawEnd::new(driver.into(), Agent::meta_info(), management::Driver::OPS_NUM).unwrap();
    let cb = EnumerateCb { attr_list: &[attribute], filter_list: &[filter], ..EnumerateCb::default() };
    let mut call = agent.enumerate_req(cb, EnumerateLevel::Start);
    let _ = std::pin::Pin::new(&mut call).poll(&mut std::task::Context::from_waker(std::task::Waker::noop()));
    match &driver.try_recv().unwrap().unwrap().call.unwrap().fields[..] {
        [_, _, mei::Value::Bytes(attribute), _, mei::Value::Bytes(filter), ..] => (attribute.clone(), filter.clone()),
        fields => panic!("{fields:?}"),
    }
}

fn attribute_type(value: Value<'_>) -> u8 {
    *on_the_wire(Attribute::new("a", value).unwrap(), Filter::new("f", 0, 0, 0).unwrap()).0.last().unwrap()
}

fn longest(fits: impl Fn(usize) -> bool) -> usize {
    (1..256).take_while(|len| fits(*len)).count()
}

#[test]
#[rustfmt::skip]
fn every_constant_has_its_value() {
    let mut declared = BTreeMap::new();
    let mut add = |name: String, value: u64| assert_eq!(declared.insert(name, value), None);
    // A Rust name is the C name without its prefix, or is given as `Rust = C`.
    macro_rules! group {
        ($prefix:literal, $module:path, |$value:ident| $number:expr, $($name:ident $(= $c_name:ident)?)*) => {{
            use $module as module;
            $(
                let ($value, name) = (module::$name, [stringify!($name) $(, stringify!($c_name))?]);
                add(format!("{}{}", $prefix, name[name.len() - 1].to_uppercase()), $number as u64);
            )*
        }};
    }
    macro_rules! each {
        ($($name:ident = $value:expr,)*) => {$(add(stringify!($name).into(), $value as u64);)*};
    }

    group!("STAT_", Status, |v| v.bits(), NOT_SUPPORTED NOT_UNDERSTOOD INVALID_STATE MISTAKEN_IDENTITY ABORTED TIMEOUT
        BUSY RESOURCE_UNAVAIL HW_PROBLEM NOT_RESPONDING DATA_UNDERRUN DATA_OVERRUN DATA_ERROR PARENT_DRV_ERROR
        CANNOT_BIND CANNOT_BIND_EXCL TOO_MANY_PARENTS BAD_PARENT_TYPE TERMINATED ATTR_MISMATCH);
    each! {
        OK = Status::OK.bits(),
        STATUS_CODE_MASK = Status::from_bits(u32::MAX).code(),
        STAT_META_SPECIFIC = Status::specific(0).bits(),
        SPECIFIC_STATUS_MASK = !Status::specific(0).code(),
        CORRELATE_OFFSET = Status::OK.with_correlation(1).bits().trailing_zeros(),
        CORRELATE_MASK = Status::OK.with_correlation(u16::MAX).bits(),
    }

    group!("RESOURCES_", management::ResourceLevel, |v| v, Critical Low Normal Plentiful);
    group!("DMGMT_", management::MgmtOp, |v| v, PrepareToSuspend = PREPARE_TO_SUSPEND Suspend Shutdown
        ParentSuspended = PARENT_SUSPENDED Resume Unbind);
    group!("ENUMERATE_", EnumerateLevel, |v| v, Start StartRescan = START_RESCAN Next New Directed Release);
    group!("ENUMERATE_", management::EnumerateResult, |v| v, Ok Leaf Done Rescan Removed RemovedSelf = REMOVED_SELF
        Released Failed);
    each! {
        DMGMT_NONTRANSPARENT = management::MgmtFlags::NONTRANSPARENT.bits(),
        DMGMT_STAT_ROUTING_CHANGE = management::ROUTING_CHANGE.bits(),
        ANY_PARENT_ID = management::ANY_PARENT,
        ATTR_NONE = attribute_type(Value::None),
        ATTR_STRING = attribute_type(Value::Text("")),
        ATTR_ARRAY8 = attribute_type(Value::Bytes(&[])),
        ATTR_UBIT32 = attribute_type(Value::Number(0)),
        ATTR_BOOLEAN = attribute_type(Value::Bool(true)),
        ATTR_FILE = attribute_type(Value::File("")),
        MAX_ATTR_NAMELEN = longest(|len| Attribute::new(&"n".repeat(len), 0).is_ok()) + "\0".len(),
        MAX_ATTR_SIZE = longest(|len| Attribute::new("n", &vec![0; len][..]).is_ok()),
    }

    group!("GIO_OP_", gio::Op, |v| v.0, READ WRITE DIAG_ENABLE DIAG_DISABLE DIAG_RUN_TEST);
    each! {
        GIO_OP_CUSTOM = gio::Op::CUSTOM,
        GIO_DIR_READ = (0..=255).find(|op| gio::Op(*op).reads()).unwrap(),
        GIO_DIR_WRITE = (0..=255).find(|op| gio::Op(*op).writes()).unwrap(),
    }

    group!("INTR_", bridge::IntrFlags, |v| v.bits(), MASKING_NOT_REQUIRED OVERRUN_OCCURRED PREPROCESSED);
    group!("INTR_", bridge::IntrResult, |v| v.bits(), UNCLAIMED NO_EVENT);
    group!("DMA_", bridge::Endianness, |v| v.0, ANY = ANY_ENDIAN BIG = BIG_ENDIAN LITTLE = LITTLE_ENDIAN);

    group!("NIC_", nic::MediaType, |v| v.0, ETHER TOKEN FASTETHER GIGETHER VGANYLAN FDDI ATM FC MISCMEDIA);
    group!("NIC_CAP_", nic::Capabilities, |v| v.bits(), TX_IP_CKSUM TX_TCP_CKSUM TX_UDP_CKSUM MCAST_LOOPBK BCAST_LOOPBK
        USE_TX_CKSUM USE_RX_CKSUM);
    group!("NIC_", nic::Command, |v| v.0, ADD_MULTI DEL_MULTI ALLMULTI_ON ALLMULTI_OFF GET_CURR_MAC SET_CURR_MAC
        GET_FACT_MAC PROMISC_ON PROMISC_OFF HW_RESET BAD_RXPKT);
    group!("NIC_LINK_", nic::LinkEvent, |v| v, Down Up Reset);
    group!("NIC_RX_", nic::RxStatus, |v| v.bits(), BADCKSUM UNDERRUN OVERRUN DRIBBLE FRAME_ERR MAC_ERR OTHER_ERR);
    group!("NIC_RX_", nic::AddrMatch, |v| v, Unknown Exact Hash Broadcast);
    group!("NIC_RX_", nic::RxValid, |v| v.bits(), GOOD_IP_CKSUM GOOD_TCP_CKSUM GOOD_UDP_CKSUM);
    each! { NIC_MAC_ADDRESS_SIZE = longest(|len| nic::MacAddress::new(&vec![0; len]).is_some()), }

    group!("SCSI_EVENT_", scsi::Events, |v| v.bits(), AEN TGT_RESET BUS_RESET UNSOLICITED_RESELECT);
    group!("SCSI_", scsi::IoFlags, |v| v.bits(), DATA_IN DATA_OUT NO_DISCONNECT);
    group!("SCSI_", scsi::BindFlags, |v| v.bits(), EXCLUSIVE = BIND_EXCLUSIVE TEMP_BIND_EXCLUSIVE);
    group!("SCSI_", scsi::TaskAttribute, |v| v, Simple = SIMPLE_TASK Ordered = ORDERED_TASK HeadOfQueue = HEAD_OF_Q_TASK
        Aca = ACA_TASK Untagged = UNTAGGED_TASK);
    group!("SCSI_CTL_", scsi::CtlFunction, |v| v, AbortTaskSet = ABORT_TASK_SET ClearTaskSet = CLEAR_TASK_SET
        LunReset = LUN_RESET TgtReset = TGT_RESET BusReset = BUS_RESET ClearAca = CLEAR_ACA
        SetQueueDepth = SET_QUEUE_DEPTH);
    group!("SCSI_STAT_", scsi::status, |v| v.bits(), NONZERO_STATUS_BYTE ACA_PENDING NOT_PRESENT DEVICE_PHASE_ERROR
        UNEXPECTED_BUS_FREE DEVICE_PARITY_ERROR ABORTED_HD_BUS_RESET ABORTED_RMT_BUS_RESET ABORTED_REQ_BUS_RESET
        ABORTED_REQ_TGT_RESET LINK_FAILURE SELECTION_TIMEOUT HD_ABORTED);
    each! { SCSI_CTL_STAT_FAILED = scsi::status::CTL_FAILED.bits(), }

    for row in rows(include_str!("conformance_facts/constants.txt")).filter(|row| !NOT_DECLARED.contains(&row[0])) {
        assert_eq!(declared.remove(row[0]), Some(row[1].parse().unwrap()), "{}", row[0]);
    }
    assert_eq!(declared, BTreeMap::new());
}

#[test]
fn each_scsi_event_is_its_flag() {
    use scsi::{EventKind as Kind, Events};
    let kinds = [Kind::Aen, Kind::TgtReset, Kind::BusReset, Kind::UnsolicitedReselect];
    let flags = [Events::AEN, Events::TGT_RESET, Events::BUS_RESET, Events::UNSOLICITED_RESELECT];
    assert_eq!(kinds.map(|kind| kind as u16), flags.map(|flag| flag.bits()));
}

#[test]
fn attributes_and_filters_travel_as_their_c_structs() {
    let build = |name: &str, fields: &[&[u8]]| {
        let shape = &c_struct(name).unwrap().shapes[0].1;
        let mut bytes = vec![0; shape[0]];
        fields.iter().zip(&shape[2..]).for_each(|(field, at)| bytes[*at..][..field.len()].copy_from_slice(field));
        bytes
    };
    let sent = on_the_wire(Attribute::new("id", 0x0102_0304).unwrap(), Filter::new("f", "a", "zz", 0x0506).unwrap());
    assert_eq!(sent.0, build("instance_attr_list_t", &[b"id", &[4, 3, 2, 1], &[4], &[3]]));
    assert_eq!(sent.1, build("filter_element_t", &[b"f", b"a", &[2], b"zz", &[3], &[1], &[6, 5]]));
}
