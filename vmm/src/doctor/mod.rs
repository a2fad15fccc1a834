//! The `doctor` subcommand: tries each thing that a run needs from the host, and names what will hurt there.

mod guest;
mod host;

use std::path::Path;

use redline_abi::layout::MIN_MEMORY;

use crate::cli::DisplayMode;
use crate::display::{Controls, Screen, Viewer};
use crate::failure::{Result, fail, print, printable};
use crate::mailbox::mailbox;
use crate::root::Root;
use crate::vm::{Host, Vm};

/// What a check says of something that does not keep the guest from running.
enum Finding {
    Fine(String),
    /// A feature cannot be used.
    Note(String),
    /// Programs may miss their deadlines.
    Hazard {
        what: String,
        remedy: String,
    },
}

pub fn doctor() -> Result<()> {
    let mut is_healthy = show("host", Ok(host::description()))?;
    is_healthy &= show("KVM", kvm())?;
    is_healthy &= show("root image", root_image())?;
    if is_healthy {
        match guest::measure() {
            Ok(timings) => {
                show(
                    "guest",
                    Ok(Finding::Fine("it boots and runs programs".into())),
                )?;
                show("system call", Ok(timings.call()))?;
                show("wake-up", Ok(timings.wake_up()))?;
            }
            Err(failure) => is_healthy = show("guest", Err(failure))?,
        }
    }
    for (subject, finding) in [
        ("split locks", host::split_locks()),
        ("huge pages", host::huge_pages()),
        ("clock source", host::clock_source()),
        ("steal", host::steal()),
        ("real-time limit", host::real_time_limit()),
        ("display", display()?),
    ] {
        show(subject, Ok(finding))?;
    }
    if !is_healthy {
        fail!("this host cannot run the guest; mend what is marked FAIL");
    }
    Ok(())
}

/// Returns whether the check passed.
fn show(subject: &str, outcome: Result<Finding>) -> Result<bool> {
    let passed = outcome.is_ok();
    let (mark, text) = match outcome {
        Ok(Finding::Fine(text)) => ("ok", text),
        Ok(Finding::Note(text)) => ("note", text),
        Ok(Finding::Hazard { what, remedy }) => ("warn", format!("{what}; {remedy}")),
        Err(failure) => ("FAIL", failure.message),
    };
    let text = printable(text.as_bytes());
    print(format_args!("{mark:6}{subject}: {text}")).map(|()| passed)
}

fn kvm() -> Result<Finding> {
    Vm::new(&Host::open()?, MIN_MEMORY, 1, false, Vec::new())?;
    let is_loaded = |module: &&str| Path::new("/sys/module").join(module).exists();
    let module = ["kvm_pvm", "kvm_intel", "kvm_amd"]
        .into_iter()
        .find(is_loaded);
    Ok(Finding::Fine(match module {
        Some("kvm_pvm") => {
            "a VM can be made; this is PVM, software KVM, where guest system calls are slow".into()
        }
        Some(module) => format!("a VM can be made, with {module}"),
        None => "a VM can be made".into(),
    }))
}

fn root_image() -> Result<Finding> {
    Root::new(Vec::new(), None)?.into_image(None, None, [0; 16])?;
    Ok(Finding::Fine("a temporary one can be written".into()))
}

fn display() -> Result<Finding> {
    let (mailbox, _inbox) = mailbox()?;
    let (screen, (controls, _)) = (Screen::new(mailbox.clone()), Controls::new());
    Ok(
        match Viewer::new(DisplayMode::Auto, screen, controls, mailbox).connect() {
            Ok(()) => Finding::Fine("connected".into()),
            Err(cause) => Finding::Note(format!("{cause}; programs run without a window")),
        },
    )
}
