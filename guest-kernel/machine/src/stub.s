# All that runs in ring 0 after boot. Some hosts interpret ring 0 at about 500 ns an instruction,
# so these paths do only what ring 3 cannot.
#
# The page is mapped once for each CPU, with that CPU's `StubData` on the page after it. The stub
# keeps no state: every path ends in `iretq` or `hlt`.

.section .text.stub, "ax"
.balign 4096
.global redline_stub
redline_stub:
.set data, redline_stub + 4096

# Hands a trap to the kernel, through a frame prepared for this entry. The only register that it
# changes is rsp, which the trap has saved. Under `--unikernel` the gates skip the load of CR3.
.macro enter_kernel entry
    .if \entry != {near_syscall}
    mov esp, {kernel_cr3}
    mov cr3, rsp
    .endif
    .if \entry == 14
    mov rsp, cr2
    mov [rip + data + {cr2}], rsp
    .endif
    lea rsp, [rip + data + {landings} + 40 * \entry]
    iretq
.endm

.set entry, 0
.rept {entries}
    .balign {entry_size}
    .if entry >= {syscall}
    mov [rip + data + {frame} + 24], rsp
    .endif
    enter_kernel entry
    .set entry, entry + 1
.endr

# The kernel's requests. It makes one with `int3`, since some hosts cannot deliver `int n`, after
# pointing that gate of its own IDT at one of these. Where a request writes an MSR, the kernel has
# put its number and value in ecx and edx:eax.

.macro then_end_interrupt
    wrmsr
    mov ecx, {eoi}
    xor eax, eax
    xor edx, edx
.endm

.global redline_resume_2, redline_resume_1, redline_resume_0
redline_resume_2:
    then_end_interrupt
redline_resume_1:
    wrmsr
    mov rcx, [rip + data + {rcx}]
    mov rdx, [rip + data + {rdx}]
    mov rax, [rip + data + {cr3}]
redline_resume_0:
    mov cr3, rax
    mov rax, [rip + data + {rax}]
    lea rsp, [rip + data + {frame}]
    iretq

.global redline_halt_2, redline_halt_1, redline_halt_0
redline_halt_2:
    then_end_interrupt
redline_halt_1:
    wrmsr
redline_halt_0:
    sti
    hlt
    jmp redline_halt_0

# These return to the kernel with interrupts on. `switch` first loads CR3 from rsi.
.irp request, switch, refresh
.global redline_\request\()_2, redline_\request\()_1, redline_\request\()_0
redline_\request\()_2:
    then_end_interrupt
redline_\request\()_1:
    wrmsr
redline_\request\()_0:
    .ifc \request, switch
    mov cr3, rsi
    .endif
    or byte ptr [rsp + 17], 2
    iretq
.endr

.global redline_load_cr3
redline_load_cr3:
    mov cr3, rax
    iretq

.global redline_write_msr
redline_write_msr:
    wrmsr
    iretq

.balign 4096

# Runs once on each CPU. Loads the GDT at rdi and the IDT at rsi, then writes r9 MSRs from
# the (number, value) pairs at r8.
.text
.global redline_load_tables
redline_load_tables:
    mov rax, cr3
    mov cr3, rax
    lgdt [rdi]
    lidt [rsi]
    mov eax, {tss_selector}
    ltr ax
2:  mov ecx, [r8]
    mov eax, [r8 + 8]
    mov edx, [r8 + 12]
    wrmsr
    add r8, 16
    dec r9
    jnz 2b
    iretq
