//! `/sys`: the CPUs, and as much of the devices as Xorg and libudev need to find them.

use super::{Children, Item, Numbered, Subject};
use crate::prelude::*;
use crate::sched;

const fn folder(children: Children) -> Item {
    Item::Folder(children, None)
}

pub(super) static SYS: Item = folder(&[
    (
        "bus",
        folder(&[("virtio", folder(&[("devices", folder(&[]))]))]),
    ),
    ("class", CLASSES),
    ("dev", folder(&[("char", BY_NUMBER)])),
    (
        "devices",
        folder(&[
            ("system", folder(&[("cpu", CPU)])),
            (
                "virtual",
                folder(&[("graphics", GRAPHICS), ("input", INPUTS)]),
            ),
        ]),
    ),
]);

/// An entry that leads to a device, from a folder two levels below the top.
macro_rules! leading_to {
    ($name:literal, $device:literal) => {
        (
            $name,
            Item::FixedLink(concat!("../../devices/virtual/", $device)),
        )
    };
}

const CLASSES: Item = folder(&[
    ("graphics", folder(&[leading_to!("fb0", "graphics/fb0")])),
    (
        "input",
        folder(&[
            leading_to!("event0", "input/input0/event0"),
            leading_to!("event1", "input/input1/event1"),
            leading_to!("input0", "input/input0"),
            leading_to!("input1", "input/input1"),
        ]),
    ),
]);

const BY_NUMBER: Item = folder(&[
    leading_to!("13:64", "input/input0/event0"),
    leading_to!("13:65", "input/input1/event1"),
    leading_to!("29:0", "graphics/fb0"),
]);

const GRAPHICS: Item = folder(&[(
    "fb0",
    folder(&[
        ("dev", Item::Constant("29:0\n")),
        (
            "device",
            folder(&[("subsystem", Item::FixedLink("../../../../../bus/virtio"))]),
        ),
        ("name", Item::Constant("redline\n")),
        ("subsystem", Item::FixedLink("../../../../class/graphics")),
        ("uevent", Item::Constant("MAJOR=29\nMINOR=0\nDEVNAME=fb0\n")),
    ]),
)]);

/// An input device, and the evdev node that belongs to it.
macro_rules! input {
    ($index:literal, $minor:literal, $product:literal, $name:literal) => {{
        const NODE: Item = folder(&[
            ("dev", Item::Constant(concat!("13:", $minor, "\n"))),
            ("device", Item::FixedLink("..")),
            ("subsystem", Item::FixedLink("../../../../../class/input")),
            (
                "uevent",
                Item::Constant(concat!(
                    "MAJOR=13\nMINOR=",
                    $minor,
                    "\nDEVNAME=input/event",
                    $index,
                    "\n"
                )),
            ),
        ]);
        const DEVICE: Item = folder(&[
            (concat!("event", $index), NODE),
            ("name", Item::Constant(concat!($name, "\n"))),
            ("subsystem", Item::FixedLink("../../../../class/input")),
            (
                "uevent",
                Item::Constant(concat!(
                    "PRODUCT=6/0/",
                    $product,
                    "/1\nNAME=\"",
                    $name,
                    "\"\n"
                )),
            ),
        ]);
        (concat!("input", $index), DEVICE)
    }};
}

const INPUTS: Item = folder(&[
    input!(0, 64, 1, "Redline keyboard"),
    input!(1, 65, 2, "Redline pointer"),
]);

const CPU: Item = Item::Folder(
    &[
        ("online", Item::Text(cpu_list)),
        ("possible", Item::Text(cpu_list)),
        ("present", Item::Text(cpu_list)),
    ],
    Some(&Numbered {
        prefix: "cpu",
        first: |subject, number| {
            ((number as usize) < sched::cpu_count())
                .then_some((number, Subject { number, ..subject }))
        },
        item: folder(&[("online", Item::Constant("1\n"))]),
    }),
);

fn cpu_list(_: Subject) -> String {
    match sched::cpu_count() {
        1 => "0\n".into(),
        count => format!("0-{}\n", count - 1),
    }
}
