# The C memory routines, which the prebuilt `core` leaves to a C library. String instructions are
# slow to start, so short lengths take plain moves.

.text

.global memmove
.global memcpy
memmove:
memcpy:
    mov rax, rdi
    cmp rdx, 16
    jb 3f
    mov rcx, rdi
    sub rcx, rsi
    cmp rcx, rdx
    jb 2f                       # the destination starts inside the source: copy backwards
    cmp rdx, 512
    jb 4f
    neg rcx
    cmp rcx, 64
    jb 4f                       # `rep movsb` goes a byte at a time over so small a gap
    mov rcx, rdx
    rep movsb
    ret
4:  movups xmm1, [rsi + rdx - 16]
    sub rdx, 16
    xor ecx, ecx
5:  movups xmm0, [rsi + rcx]
    movups [rdi + rcx], xmm0
    add rcx, 16
    cmp rcx, rdx
    jb 5b
    movups [rdi + rdx], xmm1
    ret
2:  movups xmm1, [rsi]
6:  movups xmm0, [rsi + rdx - 16]
    movups [rdi + rdx - 16], xmm0
    sub rdx, 16
    cmp rdx, 16
    ja 6b
    movups [rdi], xmm1
    ret
3:  cmp edx, 8
    jb 7f
    mov rcx, [rsi]
    mov rsi, [rsi + rdx - 8]
    mov [rdi], rcx
    mov [rdi + rdx - 8], rsi
    ret
7:  cmp edx, 4
    jb 8f
    mov ecx, [rsi]
    mov esi, [rsi + rdx - 4]
    mov [rdi], ecx
    mov [rdi + rdx - 4], esi
    ret
8:  test edx, edx
    jz 9f
    mov r8d, edx
    shr r8d, 1
    movzx ecx, byte ptr [rsi]
    movzx r9d, byte ptr [rsi + r8]
    movzx esi, byte ptr [rsi + rdx - 1]
    mov [rdi], cl
    mov [rdi + r8], r9b
    mov [rdi + rdx - 1], sil
9:  ret

.global memset
memset:
    mov r8, rdi
    mov eax, esi
    mov rcx, rdx
    rep stosb
    mov rax, r8
    ret

.global memcmp
.global bcmp
memcmp:
bcmp:
    xor eax, eax
    xor ecx, ecx
2:  cmp rcx, rdx
    je 3f
    movzx eax, byte ptr [rdi + rcx]
    movzx r8d, byte ptr [rsi + rcx]
    inc rcx
    sub eax, r8d
    jz 2b
3:  ret

# The prebuilt `alloc` names these, though nothing unwinds.
.global rust_eh_personality
.global _Unwind_Resume
rust_eh_personality:
_Unwind_Resume:
    ud2
