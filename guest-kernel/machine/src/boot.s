# The first instructions: leave ring 0 as soon as there is a way back into it.

.section .bss.stack, "aw", @nobits
.balign 4096
    .space {stack_size}
boot_stack_top:

.section .text.start, "ax"
.global _start
_start:
    test edi, edi
    jnz wait_for_launch
    lea rsp, [rip + boot_stack_top]
    # The tables are still empty but for the GDT's segments and the TSS's address.
    lea rax, [rip + {tables} + {tss}]
    mov [rip + {tables} + {tss_descriptor} + 2], ax
    shr eax, 16
    mov [rip + {tables} + {tss_descriptor} + 4], al
    mov dword ptr [rip + {tables} + {tss_descriptor} + 8], {kernel_space} >> 32
    lgdt [rip + boot_gdt_pointer]
    lidt [rip + boot_idt_pointer]
    mov eax, {tss_selector}
    ltr ax
    lea rax, [rsp - 8]
    push {user_ss}
    push rax
    push 2
    push {user_cs}
    lea rax, [rip + {main}]
    push rax
    iretq

# The other CPUs wait until the first has built their tables.
wait_for_launch:
    movabs rax, {kernel_space} + {doorbell}
    mov dword ptr [rax], {give_way}
    lea rax, [rip + {launches}]
    mov rsp, [rax + 8 * rdi]
    test rsp, rsp
    jz wait_for_launch
    mov ebx, edi
    pop rdi
    pop rsi
    pop r8
    pop r9
    jmp redline_load_tables

.global redline_start_other
redline_start_other:
    mov edi, ebx
    call {other_main}

.section .rodata
boot_gdt_pointer:
    .word {gdt_limit}
    .quad {tables}
boot_idt_pointer:
    .word 4095
    .quad {tables} + {idt}

.text
