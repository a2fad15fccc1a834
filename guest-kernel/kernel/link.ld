/* The kernel lies in redline_abi::layout::KERNEL, as seen in KERNEL_SPACE. The stack comes first, so
   that it overflows into the unmapped addresses below. */
ENTRY(_start)
BASE = 0x6f0000000000;

SECTIONS {
    . = BASE + 2M;
    .stack (NOLOAD) : AT(2M) { *(.bss.stack) }
    .text : AT(ADDR(.text) - BASE) ALIGN(4K) { *(.text.stub) *(.text .text.*) }
    .rodata : AT(ADDR(.rodata) - BASE) ALIGN(4K) { *(.rodata .rodata.*) }
    .redline : AT(ADDR(.redline) - BASE) { KEEP(*(.redline)) }
    .data : AT(ADDR(.data) - BASE) ALIGN(4K) { *(.data .data.*) *(.got) }
    .bss : AT(ADDR(.bss) - BASE) { *(.bss .bss.*) }
    ASSERT(. <= BASE + 6M - 544K, "the kernel is larger than its place in low RAM")
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table*) }
}
