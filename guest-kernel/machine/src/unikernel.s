# The ways into the kernel that only `--unikernel` has. They run in ring 3, and go on in `switch.s`.

.text

# Where `syscall` stays in ring 3, it jumps to its CPU's slot here.
.balign {call_slot_size}
.global redline_calls
redline_calls:
.set switch, {switches}
.rept {cpus}
    .balign {call_slot_size}
    mov [rip + switch + {task_rsp}], rsp
    lea rsp, [rip + switch + {kernel_rsp}]
    jmp redline_landings + {slot_size} * {jump}
    .set switch, switch + {switch_size}
.endr

# The stub comes here after an interrupt, with interrupts off. The stack holds the interrupt's frame,
# and then the address of the CPU's `Switch`.
.balign {slot_size}
.global redline_interruptions
redline_interruptions:
.set entry, {first_interrupt}
.rept {interrupts}
    .balign {slot_size}
    push entry
    jmp 2f
    .set entry, entry + 1
.endr

2:  push rax
    push rdi
    mov rdi, [rsp + 64]
    mov rax, [rsp + 24]         # the interrupted rip
    shr rax, 39
    cmp eax, {kernel_space} >> 39
    mov rax, [rsp + 16]         # the entry
    jne 4f

    # The kernel was interrupted. It goes on, unless it was about to leave and had already looked.
    mov [rdi + {put_off}], rax
    lea rax, [rip + redline_leaving]
    cmp [rsp + 24], rax
    jb 3f
    lea rax, [rip + redline_left]
    cmp [rsp + 24], rax
    jb redline_call_off
3:  pop rdi
    pop rax
    add rsp, 8
    iretq

    # A task or a halt was, which is a trap like any other.
4:  mov [rdi + {entry}], rax
    lea rax, [rdi + {entry}]
    mov [rsp + 16], rax
    pop rdi
    pop rax
    pop rsp
    jmp redline_landed
