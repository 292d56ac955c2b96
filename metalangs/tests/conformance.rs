//! The five metalanguages against UDI's tables and C structs.

mod conformance_facts;

use conformance_facts::{c_struct, numbers, rows};
use udi_channels::frame::Header;
use udi_channels::layout::{Cursor, Extent, Layout};
use udi_channels::template::{MetaInfo, OpTemplate};
use udi_channels::{Abi, OpsVector, Wire, c_header};
use udi_metalangs::gio::{DiagParams, RwParams, XferConstraints};
use udi_metalangs::management::{self, Attribute, Filter};

/// Each op with its row of facts. It checks the vectors on the way.
fn ops() -> Vec<(&'static MetaInfo, &'static OpTemplate, Vec<&'static str>)> {
    let (mut ops, mut current, mut vectors) = (Vec::new(), None, 0);
    for row in rows(include_str!("conformance_facts/ops.txt")) {
        if let ["vector", name, number, relationship] = row[..] {
            let meta = udi_metalangs::all().into_iter().find(|meta| meta.name == name).unwrap();
            let vector = meta.vector(number.parse().unwrap()).unwrap();
            assert_eq!(Ok(vector.relationship), relationship.parse(), "{}", vector.name);
            assert_eq!(meta.vector(vector.peer_ops_num).unwrap().peer_ops_num, vector.meta_ops_num);
            (current, vectors) = (Some((meta, vector.meta_ops_num)), vectors + 1);
        } else {
            let (meta, ops_num) = current.unwrap();
            ops.push((meta, meta.op(ops_num, numbers(row[2])[0]).unwrap(), row));
        }
    }
    let declared: Vec<_> = udi_metalangs::all().iter().flat_map(|meta| meta.ops_vec_template_list).collect();
    assert_eq!(declared.len(), vectors);
    assert_eq!((declared.iter().map(|vector| vector.op_template_list.len()).sum(), ops.len()), (56, 56));
    ops
}

fn shape(extent: Extent, offsets: impl Iterator<Item = usize>) -> Vec<usize> {
    [extent.size, extent.align].into_iter().chain(offsets).collect()
}

fn check_struct(name: &str, layout: Layout<'_>) {
    for (abi, expected) in c_struct(name).expect(name).shapes {
        assert_eq!(shape(layout.extent(abi), layout.offsets(abi)), expected, "{name} on {abi}");
    }
}

#[test]
fn every_op_has_its_name_numbers_flags_and_replies() {
    for (meta, op, row) in ops() {
        assert_eq!(op.op_name, row[0].strip_prefix(&format!("{}_", meta.name)).unwrap_or(row[0]));
        let replies = [op.completion_ops_num, op.completion_vec_idx, op.exception_ops_num, op.exception_vec_idx];
        let declared = [&[op.op_category as u8, op.op_flags, op.meta_cb_num][..], &replies].concat();
        assert_eq!(declared, numbers::<u8>(row[2])[1..], "{}", row[0]);
    }
}

#[test]
fn every_op_has_its_layouts() {
    for (_, op, row) in ops() {
        for (abi, column) in [(Abi::X86_64, 3), (Abi::S390X, 3), (Abi::I686, 4), (Abi::POWERPC, 4)] {
            assert_eq!(op.visible_layout_for(abi), numbers::<u8>(row[column]), "{} on {abi}", row[0]);
        }
        assert_eq!(op.visible_layout.as_bytes(), op.visible_layout_for(Abi::HOST), "{}", row[0]);
        assert_eq!(op.marshal_layout.as_bytes(), numbers::<u8>(row[5]), "{}", row[0]);
    }
}

#[test]
fn every_control_block_has_the_offsets_of_its_c_struct() {
    for (_, op, row) in ops() {
        for (abi, expected) in c_struct(row[1]).unwrap().shapes {
            let start = Cursor::after_header(abi);
            let offsets = op.visible_layout.placed(start, abi).map(|(_, offset)| offset);
            assert_eq!(shape(start.skip(op.visible_layout, abi).finish(), offsets), expected, "{} on {abi}", row[0]);
        }
    }
    for (abi, expected) in c_struct("cb_t").unwrap().shapes {
        assert_eq!(Header::size(abi), expected[0]);
    }
}

#[test]
fn all_arguments_have_the_offsets_of_their_c_struct() {
    for (_, op, row) in ops() {
        let name = format!("{}_args", row[0]);
        match c_struct(&name) {
            Some(_) => check_struct(&name, op.marshal_layout),
            None => assert_eq!(op.marshal_layout, Layout::EMPTY, "{name}"),
        }
    }
}

/// Layouts cannot tell two fields of one type apart.
#[test]
fn fields_and_arguments_are_in_the_order_of_their_c_names() {
    let rust_name = |c_name: &str| match c_name {
        "attr_valid_length" => "attr_list_len".into(),
        "filter_list_length" => "filter_list_len".into(),
        "enumeration_result" => "result".into(),
        "enumeration_level" | "resource_level" => "level".into(),
        "mgmt_op" => "op".into(),
        "cdb_ptr" => "cdb".into(),
        name => name.to_lowercase(),
    };
    for (meta, op, row) in ops() {
        let structs = [c_struct(row[1]), c_struct(&format!("{}_args", row[0]))];
        let expected: Vec<String> =
            structs.into_iter().flatten().flat_map(|found| found.fields).map(rust_name).collect();
        let (header, opening) = (c_header(meta), format!("offsetof(udi_{}_{}_t, ", meta.name, op.op_name));
        let declared: Vec<_> = header.split(&opening).skip(1).filter_map(|rest| rest.split(')').next()).collect();
        assert_eq!(declared, expected, "{}", row[0]);
    }
}

#[test]
fn the_arguments_of_enumerate_ack_lie_in_the_tail_padding() {
    let op = management::Agent::meta_info().op(management::Agent::OPS_NUM, 1).unwrap();
    for (abi, expected) in c_struct("marshalled_udi_enumerate_ack_call").unwrap().shapes {
        assert_eq!(shape(op.extent(abi), op.fields(abi).map(|(_, offset)| offset)), expected, "{abi}");
    }
}

#[test]
fn auxiliary_structs_have_their_c_offsets() {
    check_struct("instance_attr_list_t", Attribute::LAYOUT.members().layout());
    check_struct("xfer_constraints_t", XferConstraints::LAYOUT.members().layout());
    check_struct("gio_rw_params_t", RwParams::LAYOUT.members().layout());
    check_struct("gio_diag_params_t", DiagParams::LAYOUT.members().layout());

    // A filter travels untyped, so it is declared in bytes, with the padding before its stride as a field.
    let filter = Filter::LAYOUT.members();
    for (abi, expected) in c_struct("filter_element_t").unwrap().shapes {
        let mut offsets: Vec<_> = filter.layout().offsets(abi).collect();
        offsets.remove(offsets.len() - 2);
        assert_eq!((filter.layout().extent(abi).size, &offsets[..]), (expected[0], &expected[2..]), "{abi}");
    }
}
