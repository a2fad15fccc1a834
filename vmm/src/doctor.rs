//! The `doctor` subcommand: tries each thing that a run needs from the host.

use std::path::Path;

use redline_abi::layout::MIN_MEMORY;

use crate::cli::DisplayMode;
use crate::display::{Controls, Screen, Viewer};
use crate::failure::{Result, fail, print};
use crate::mailbox::mailbox;
use crate::root::Root;
use crate::vm::{Host, Vm};

pub fn doctor() -> Result<()> {
    let mut healthy = true;
    for (subject, finding) in [("KVM", kvm()), ("root image", root_image())] {
        healthy &= finding.is_ok();
        match finding {
            Ok(detail) => print(format_args!("ok    {subject}: {detail}"))?,
            Err(failure) => print(format_args!("FAIL  {subject}: {}", failure.message))?,
        }
    }
    let (mailbox, _inbox) = mailbox()?;
    let (screen, (controls, _)) = (Screen::new(mailbox.clone()), Controls::new());
    match Viewer::new(DisplayMode::Auto, screen, controls, mailbox).connect() {
        Ok(()) => print("ok    display: connected")?,
        Err(cause) => print(format_args!(
            "note  display: {cause}; programs run without a window"
        ))?,
    }
    if !healthy {
        fail!("this host cannot run the guest; mend what is marked FAIL");
    }
    Ok(())
}

fn kvm() -> Result<&'static str> {
    Vm::new(&Host::open()?, MIN_MEMORY, 1, false, Vec::new())?;
    Ok(if Path::new("/sys/module/kvm_pvm").exists() {
        "a VM can be made; this is PVM, software KVM, where guest system calls are slow"
    } else {
        "a VM can be made"
    })
}

fn root_image() -> Result<&'static str> {
    Root::new(Vec::new(), None)?.into_image(None, None, [0; 16])?;
    Ok("a temporary one can be written")
}
