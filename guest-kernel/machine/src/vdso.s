# The vDSO's functions. The kernel copies them to a page that every process maps.

.section .rodata.vdso, "a"
.balign 16
.global redline_vdso, redline_vdso_end
.global redline_vdso_clock_gettime, redline_vdso_gettimeofday, redline_vdso_time
redline_vdso:
.Lscale:
    .space {scale_size}

# Gives seconds in rax and nanoseconds in rdx, of the time since boot plus r8.
.macro read_clock
    lfence
    rdtsc
    shl rdx, 32
    or rax, rdx
    sub rax, [rip + .Lscale + {counter_at_boot}]
    mul qword ptr [rip + .Lscale + {multiplier}]
    shrd rax, rdx, 32
    lea rcx, [rax + r8]
    mov rax, rcx                # divide by 10⁹: shift by 9, then multiply by 2⁷⁵ / 5⁹
    shr rax, 9
    movabs rdx, 0x44b82fa09b5a53
    mul rdx
    mov rax, rdx
    shr rax, 11
    imul rdx, rax, -1000000000
    add rdx, rcx
.endm

.balign 16
redline_vdso_clock_gettime:
    cmp edi, 11
    ja 3f
    xor r8d, r8d
    mov eax, {monotonic_clocks}
    bt eax, edi
    jc 2f
    mov r8, [rip + .Lscale + {boot_time}]
    mov eax, {real_clocks}
    bt eax, edi
    jnc 3f
2:  read_clock
    mov [rsi], rax
    mov [rsi + 8], rdx
    xor eax, eax
    ret
3:  mov eax, 228                # the kernel knows the other clocks
    syscall
    ret

.balign 16
redline_vdso_gettimeofday:
    test rdi, rdi
    jz 2f
    mov r8, [rip + .Lscale + {boot_time}]
    read_clock
    mov [rdi], rax
    imul rdx, rdx, 274877907    # divide by 1,000
    shr rdx, 38
    mov [rdi + 8], rdx
2:  xor eax, eax
    test rsi, rsi
    jz 3f
    mov [rsi], rax
3:  ret

.balign 16
redline_vdso_time:
    mov r8, [rip + .Lscale + {boot_time}]
    read_clock
    test rdi, rdi
    jz 2f
    mov [rdi], rax
2:  ret
redline_vdso_end:

.text
