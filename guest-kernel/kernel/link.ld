/* The kernel lies in redline_abi::layout::KERNEL. The stack comes first, so that it overflows into
   the unmapped addresses below. */
ENTRY(_start)

SECTIONS {
    . = 2M;
    .stack (NOLOAD) : { *(.bss.stack) }
    .text : ALIGN(4K) { *(.text.stub) *(.text .text.*) }
    .rodata : ALIGN(4K) { *(.rodata .rodata.*) }
    .redline : { KEEP(*(.redline)) }
    .data : ALIGN(4K) { *(.data .data.*) *(.got) }
    .bss : { *(.bss .bss.*) }
    ASSERT(. <= 6M - 544K, "the kernel is larger than its place in low RAM")
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table*) }
}
