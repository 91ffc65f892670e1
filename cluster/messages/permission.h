/* Messages on a control link about who may write a volume that has `writers = "one"`. A client's
 * permission to write lasts until it is recalled or released, or the next session begins. */
#pragma once

#include "cluster/messages/payload.h"

enum {
    /* How long a writer that still has users waits before it says so, as a close may be on its
     * way. */
    PERMISSION_GRACE_MS = 150
};

enum permission_aim {
    PERMISSION_WRITE,   /* a write is waiting */
    PERMISSION_RESERVE, /* a device is attached; it never takes over from another host */
    PERMISSION_PROBE,   /* it only asks whether a write would be allowed */
};

/* A client has at most one unanswered request for a volume. */
struct permission_request_message {
    uint64_t volume_id;
    enum permission_aim aim;
};

struct permission_reply_message {
    uint64_t volume_id;
    int result;            /* 0, or -ENOTWRITER */
    bool is_granted;       /* if not, a result of 0 means that a write would get it */
    struct payload reason; /* for -ENOTWRITER */
};

/* Another host wants to write. The client sends a RELEASE if it can, and then the answer. */
struct permission_recall_message {
    uint64_t volume_id;
    bool is_forced; /* the client must stop writing even if it has users */
};

struct permission_recalled_message {
    uint64_t volume_id;
};

/* All of the client's users have closed the volume. */
struct permission_release_message {
    uint64_t volume_id;
};
