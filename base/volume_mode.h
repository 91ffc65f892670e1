/* Defines a volume's mode: how its writes are protected. The numbers go on the wire and into the
 * server's state. */
#pragma once

enum logging_mode {
    LOGGING_PEER = 0,
    LOGGING_CLIENT = 1,
    LOGGING_SERVER = 2,
};

enum flush_rule {
    FLUSH_DISK = 0,
    FLUSH_MEMORY = 1,
};

enum protection {
    PROTECTION_MIRROR = 0,
    PROTECTION_NONE = 1,
    PROTECTION_PARITY = 2,
};

struct mode {
    enum logging_mode logging;
    enum flush_rule flush;
    enum protection protection;
};
