/* Messages on a control link about the node's session and its config. */
#pragma once

#include "cluster/messages/payload.h"
#include "cluster/messages/volume_info.h"

struct renew_message {
    uint64_t sent_ms; /* by the node's clock */
};

struct renewed_message {
    uint64_t sent_ms; /* from the RENEW */
    uint64_t server_clock_ms;
};

struct volume_message {
    struct volume_info info;
    bool is_read_only;
    bool has_one_writer; /* see permission.h */
};

/* After a reload, the node asks whether the server agrees with its new config. */
struct fingerprint_message {
    uint64_t proposal_id;
    struct payload fingerprint;
};

struct fingerprint_reply_message {
    uint64_t proposal_id;
    struct payload difference; /* text; empty if the server agrees */
};

enum objection {
    /* The node's log has writes from a different coordinator in the same role. */
    OBJECTION_FOREIGN = 1,
    /* The node knows `newest_id`, which the coordinator has not assigned yet. */
    OBJECTION_NEWER = 2,
};

/* The node refuses to join, because it knows that the coordinator's state is wrong. */
struct objection_message {
    enum objection reason;
    uint64_t newest_id;
};
