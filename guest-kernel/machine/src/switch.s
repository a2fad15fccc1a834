# The kernel's side of a trip through the stub. It runs in ring 3, at full speed on every host.

.text

# redline_leave(switch: rdi, vector_state: rsi, mask: rdx)
#
# Loads the registers in `switch` and the vector state, if any, and makes the request. Returns
# after the next trap, with both saved again.
.global redline_leave
redline_leave:
    push rbx
    push rbp
    push r12
    push r13
    push r14
    push r15
    push rsi
    push rdx
    mov [rdi + {kernel_rsp}], rsp
    test rsi, rsi
    jz 2f
    mov eax, edx
    shr rdx, 32
    xrstor64 [rsi]
2:  mov rsp, rdi
    .irp register, rax, rbx, rcx, rdx, rsi, rdi, rbp, r8, r9, r10, r11, r12, r13, r14, r15
    pop \register
    .endr
    int3

# The stub comes here with rsp just above `Switch::entry`.
.balign {slot_size}
.global redline_landings
redline_landings:
.set entry, 0
.rept {entries}
    .balign {slot_size}
    push entry
    jmp 3f
    .set entry, entry + 1
.endr

3:  .irp register, r15, r14, r13, r12, r11, r10, r9, r8, rbp, rdi, rsi, rdx, rcx, rbx, rax
    push \register
    .endr
    mov rdi, rsp
    xor eax, eax
    xchg rax, [rdi + {kernel_rsp}]
    test rax, rax
    jz 5f
    mov rsp, rax
    pop rdx
    pop rsi
    test rsi, rsi
    jz 4f
    mov eax, edx
    shr rdx, 32
    xsave64 [rsi]
    ldmxcsr [rip + kernel_mxcsr]
4:  pop r15
    pop r14
    pop r13
    pop r12
    pop rbp
    pop rbx
    ret

# The kernel had not left, so the trap is its own. Its stack may be the cause.
5:  lea rsp, [rip + fault_stack_top]
    call {kernel_fault}

.section .rodata
.balign 4
kernel_mxcsr:
    .long 0x1f80

.bss
.balign 16
    .space 16384
fault_stack_top:

.text
