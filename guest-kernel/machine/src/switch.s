# The kernel's side of a trip through the stub. It runs in ring 3, at full speed on every host.

.text

# redline_leave(switch: rdi, vector_state: rsi, mask: rdx)
#
# Loads the registers in `switch` and the vector state, if any, and makes the request. Returns
# after the next trap, with both saved again, or at once if an interrupt has been put off.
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
redline_leaving:
    cmp qword ptr [rdi + {put_off}], 0
    jne redline_call_off
    test rsi, rsi
    jz 2f
    mov eax, edx
    shr rdx, 32
    xrstor64 [rsi]
2:  mov rsp, rdi
    .irp register, rax, rbx, rcx, rdx, rsi, rdi, rbp, r8, r9, r10, r11, r12, r13, r14, r15
    pop \register
    .endr
    cmp qword ptr [rsp + {is_direct} - {entry}], 0
    jne 2f
    int3
2:  add rsp, {frame} - {entry}
    iretq
redline_left:

# Returns from `redline_leave` to a kernel that has not left after all. `switch` is in rdi.
redline_call_off:
    mov rsp, [rdi + {kernel_rsp}]
    mov qword ptr [rdi + {kernel_rsp}], 0
    add rsp, 16
    jmp 6f

# The stub comes here with rsp just above `Switch::entry`.
.balign {slot_size}
.global redline_landings
redline_landings:
.set entry, 0
.rept {entries}
    .balign {slot_size}
    push entry
    jmp redline_landed
    .set entry, entry + 1
.endr

redline_landed:
    .irp register, r15, r14, r13, r12, r11, r10, r9, r8, rbp, rdi, rsi, rdx, rcx, rbx, rax
    push \register
    .endr
    mov rdi, rsp
    mov rax, [rdi + {kernel_rsp}]
    mov qword ptr [rdi + {kernel_rsp}], 0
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
6:  ldmxcsr [rip + kernel_mxcsr]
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
