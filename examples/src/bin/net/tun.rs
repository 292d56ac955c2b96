//! Opens a TAP interface.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

/// Accepts the names that the kernel takes as they are.
pub(crate) fn parse_name(name: &str) -> Result<String, &'static str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_graphic() && !b"/:%".contains(&byte));
    if is_plain && (1..libc::IFNAMSIZ).contains(&name.len()) && name != "." && name != ".." {
        return Ok(name.into());
    }
    Err("an interface's name takes 1 to 15 ASCII characters, and no space, `/`, `:` or `%`")
}

/// A non-blocking file on which each read or write is one Ethernet frame.
pub(crate) fn open(name: &str) -> Result<File, String> {
    attach(name).map_err(|error| {
        let advice = match error.kind() {
            ErrorKind::PermissionDenied => format!(
                "it needs access to /dev/net/tun, and either CAP_NET_ADMIN (run it as root) or an interface \
                 of its own (`ip tuntap add {name} mode tap user $USER`)"
            ),
            ErrorKind::NotFound => "it needs /dev/net/tun, from the kernel's `tun` module".into(),
            ErrorKind::ResourceBusy => "another program is using it".into(),
            ErrorKind::InvalidInput => "another kind of interface has that name".into(),
            _ => return format!("cannot open the TAP interface {name}: {error}"),
        };
        format!("cannot open the TAP interface {name}: {error}; {advice}")
    })
}

fn attach(name: &str) -> io::Result<File> {
    let file = File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun")?;
    // A `struct ifreq`: the name, and then a union that begins with the flags.
    let mut request = [0; size_of::<libc::ifreq>()];
    request[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()).for_each(|(to, byte)| *to = byte);
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&((libc::IFF_TAP | libc::IFF_NO_PI) as u16).to_ne_bytes());
    // SAFETY: `TUNSETIFF` copies one `ifreq` in and out, and `request` has that size.
    if unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) } < 0 {
        return Err(io::Error::last_os_error());
    }
    Ok(file)
}
