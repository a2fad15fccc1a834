//! Replacing a process's program.

use redline_abi::miss::Cause;
use redline_abi::report::Exit;
use redline_machine::{Context, Page, Permissions, USER_END};

use super::elf::Program;
use super::specs::Step;
use super::{Thread, WakeScope, futex, stack, vdso};
use crate::memory::{self, AddressSpace, Area, Placement};
use crate::prelude::*;
use crate::vfs::{self, Caller, File, FileType, MountFlags, Path, Purpose};

/// The most bytes of arguments and environment together, pointers included.
pub const MOST_ARGUMENT_BYTES: usize = 2 << 20;
/// How many `#!` lines may lead to one another.
const MOST_SCRIPTS: usize = 5;
/// How much of a `#!` line counts.
const HEAD_SIZE: usize = 256;
/// Where a position-independent program goes, as on Linux without randomisation.
const PROGRAM_BASE: Page = Page::containing(0x5555_5555_4000);
/// The bounds on the size of a first thread's stack, whatever `RLIMIT_STACK` says.
const STACK_SIZES: core::ops::RangeInclusive<u64> = 128 << 10..=1 << 30;
/// Pages left empty below the stack, so that an overflow faults.
const STACK_GUARD: u64 = 256;

/// A program to run.
pub struct Invocation {
    pub path: Vec<u8>,
    pub arguments: Vec<Vec<u8>>,
    pub environment: Vec<Vec<u8>>,
}

/// Makes the thread's process run another program. On failure either nothing has changed, or the
/// process is killed.
pub async fn exec(thread: &Thread, mut invocation: Invocation) -> Result {
    let process = &thread.process;
    if invocation.arguments.is_empty() {
        invocation.arguments.push(Vec::new());
    }
    process.account().inspect(|account| account.begin_exec());
    let mut steps = Vec::new();
    let program = find_program(thread, &mut invocation, &mut steps).await?;
    let loader = match program.loader().await? {
        Some(path) => Some(open_loader(thread, &path).await?),
        None => None,
    };
    ensure(become_only_thread(thread).await, EINTR)?;

    // The spec comes first, so that loading is paid for by the new reservation. There is no way
    // back from here, or a failed call would leave the old program with the new one's spec.
    if let Some(account) = process.account() {
        let is_first = process.relatives.forked_by.is_none();
        let table = &thread.system.specs;
        let (name, spec) = table.lookup(
            &steps,
            &invocation.arguments,
            &process.script_line,
            is_first,
        );
        account.exec(Some(name), spec);
    }
    let dumpable = take_identity(thread, &program.file.path);
    let (space, context) = load(thread, &program, loader, &invocation)
        .await
        .inspect_err(|_| process.begin_exit(Exit::Signal(linux::SIGSEGV as u8)))?;
    futex::abandon(thread).await;
    let old_space = process.replace_space(Some(space));
    process.program.replace(Some(program.file));
    process.dumpable.set(dumpable);
    process.signals.reset_handlers();
    process.posix_timers.clear();
    thread.signals.forget_stack();
    thread.context.replace(context);
    thread.set_name(
        invocation
            .path
            .rsplit(|&byte| byte == b'/')
            .next()
            .unwrap_or_default(),
    );
    process
        .files
        .close_where(|_, close_on_exec| close_on_exec)
        .await;
    process.has_execed.set(true);
    process.changed.wake_all();
    if let Some(space) = old_space {
        space.release().await;
    }
    Ok(())
}

/// Follows `#!` lines to an ELF file, and changes the arguments as they say. Adds each file on the way
/// to `steps`.
async fn find_program(
    thread: &Thread,
    invocation: &mut Invocation,
    steps: &mut Vec<Step>,
) -> Result<Program> {
    let mut path = invocation.path.clone();
    for depth in 0..=MOST_SCRIPTS {
        let (file, head) = open_executable(thread, &path)
            .await
            .map_err(|error| match error {
                _ if depth > 0 && error == ENOENT => {
                    error.because("the interpreter on its #! line is missing")
                }
                _ => error,
            })?;
        let root = thread.system.vfs.root();
        steps.push(Step {
            given: path.clone(),
            absolute: absolute(&thread.fs().workdir().text(&root), &path),
            real: file.path.text(&root),
        });
        let Some(line) = head.strip_prefix(b"#!") else {
            return Program::open(file, &head).await;
        };
        let words = split_script_line(line, head.len() == HEAD_SIZE)?;
        invocation.arguments[0] = core::mem::replace(&mut path, words[0].clone());
        invocation.arguments.splice(..0, words);
    }
    Err(ELOOP.because("its #! lines lead to one another too often"))
}

/// Gives the thread the credentials that go with running `program`.
/// Returns whether its user may look into the new program.
fn take_identity(thread: &Thread, program: &Path) -> bool {
    let file = program.metadata();
    let bits = flag_if(
        !program.is_mounted(MountFlags::NO_SET_ID),
        file.set_id_bits(),
    );
    let user = (bits & linux::S_ISUID != 0).then_some(file.uid);
    let group = (bits & linux::S_ISGID != 0).then_some(file.gid);
    let is_readable = file
        .check_access(&thread.credentials(), linux::R_OK)
        .is_ok();
    let new = thread.credentials().after_exec(user, group);
    let dumpable = is_readable && !new.is_set_id();
    _ = thread.change_credentials(|own| Ok(core::mem::replace(own, new)));
    // Until the old memory has gone, it stays as closed to others as it was.
    thread.process.dumpable.update(|old| old && dumpable);
    dumpable
}

/// Makes `path` absolute and plain by its spelling alone.
fn absolute(workdir: &[u8], path: &[u8]) -> Vec<u8> {
    let start = if path.starts_with(b"/") { &[] } else { workdir };
    let mut kept = vec![b"".as_slice()];
    for name in [start, path]
        .into_iter()
        .flat_map(|it| it.split(|&byte| byte == b'/'))
    {
        match name {
            b"" | b"." => {}
            b".." => kept.truncate((kept.len() - 1).max(1)),
            _ => kept.push(name),
        }
    }
    kept.join(&b'/')
}

/// Opens a file that may be executed, and reads its start.
async fn open_executable(thread: &Thread, path: &[u8]) -> Result<(Rc<File>, Vec<u8>)> {
    let path = vfs::resolve(thread, thread.fs().workdir(), path, true).await?;
    ensure(
        path.file_type() == FileType::Regular,
        EACCES.because("it is not a regular file"),
    )?;
    let allowed = path.check_access(&thread.credentials(), linux::X_OK);
    allowed.map_err(|error| error.because("it has no execute permission"))?;
    let running = path.vnode().use_for(Purpose::Running)?;
    let (file, mut head) = (
        File::open(thread, path, linux::O_RDONLY).await?,
        vec![0; HEAD_SIZE],
    );
    file.purpose.replace(Some(running));
    let len = file.read_at(0, &mut head).await?;
    head.truncate(len);
    Ok((file, head))
}

async fn open_loader(thread: &Thread, path: &[u8]) -> Result<Program> {
    let (file, head) = open_executable(thread, path)
        .await
        .map_err(|error| error.because("it is linked dynamically, and its loader is missing"))?;
    file.purpose.take();
    Program::open(file, &head).await
}

/// The interpreter on a `#!` line, and the rest of the line as one argument if there is any.
fn split_script_line(text: &[u8], may_be_cut: bool) -> Result<Vec<Vec<u8>>> {
    let blank = |byte: &u8| matches!(byte, b' ' | b'\t');
    let trim = |text: &[u8]| {
        let start = text.iter().position(|byte| !blank(byte))?;
        Some(text[start..=text.iter().rposition(|byte| !blank(byte))?].to_vec())
    };
    let end = text.iter().position(|byte| matches!(byte, b'\n' | 0));
    let line =
        trim(&text[..end.unwrap_or(text.len())]).ok_or(ENOEXEC.because("its #! line is empty"))?;
    let split = line.iter().position(blank);
    ensure(
        split.is_some() || end.is_some() || !may_be_cut,
        ENOEXEC.because("its #! line is too long"),
    )?;
    let (interpreter, argument) = line.split_at(split.unwrap_or(line.len()));
    Ok([interpreter.to_vec()]
        .into_iter()
        .chain(trim(argument))
        .collect())
}

/// Builds the new address space, and the registers to start with.
async fn load(
    thread: &Thread,
    program: &Program,
    loader: Option<Program>,
    invocation: &Invocation,
) -> Result<(Rc<AddressSpace>, Context)> {
    let stack_size = thread
        .process
        .limits
        .soft(linux::RLIMIT_STACK)
        .clamp(*STACK_SIZES.start(), *STACK_SIZES.end());
    let stack_start = Page::containing(USER_END - stack_size);
    memory::make_room(1).await?;
    let space = AddressSpace::new(Page(stack_start.0 - STACK_GUARD))?;
    let permissions = Permissions {
        execute: program.wants_executable_stack(),
        ..Area::READ_WRITE
    };
    let stack_pages = Page::containing(USER_END) - stack_start;
    space
        .map(
            Placement::Exactly(stack_start),
            stack_pages,
            permissions,
            None,
        )
        .await?;

    let loaded = program.load(&space, Placement::Near(PROGRAM_BASE)).await?;
    space.heap.set((loaded.end.address(), loaded.end.address()));
    let loader = match loader {
        Some(loader) => Some(loader.load(&space, Placement::ANYWHERE).await?),
        None => None,
    };
    let layout = stack::Layout {
        program: loaded,
        loader,
        vdso: vdso::map(thread.system.vdso.clone(), &space).await?,
    };

    let mut context = Context::default();
    context.registers.rip = loader.unwrap_or(loaded).entry;
    context.registers.rsp = stack::build(thread, &space, invocation, layout).await?;
    Ok((space, context))
}

/// Ends the other threads, and takes the process's id. Fails if the thread itself is to end.
async fn become_only_thread(thread: &Thread) -> bool {
    let process = &thread.process;
    if thread.is_ending() {
        return false;
    }
    process.thread_group.survivor.set(Some(thread.task));
    process.wake_threads(WakeScope::All);
    let alone = process
        .changed
        .stall_until(|| process.threads.borrow().len() == 1);
    crate::sched::blaming(Cause::Lock, core::pin::pin!(alone)).await;
    process.thread_group.survivor.take();
    if let Some(thread) = thread.system.pids.remove_thread(thread) {
        thread.id.set(process.pid);
        thread.system.pids.add_thread(&thread);
    }
    true
}
