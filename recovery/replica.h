/*
 * A stream's copy on this node, and the role that the roster gives it.
 */
#pragma once

#include "logging/replica/keeper.h"
#include "logging/replica/repair.h"
#include "logging/replica/repair_source.h"

/* What the copies of one node use. */
struct copies {
    struct streams *streams;
    struct keeper *keeper;
    const struct conf *conf;
    struct link_pool *links;
    const struct hello *self;
    struct list all;
    struct pool pool, owners;
};

enum copy_role {
    ROLE_NONE, /* it is sealed, and waits for the server to decide */
    ROLE_OWNER,
    ROLE_KEEPER,
    ROLE_DONOR,
};

struct copy {
    enum copy_role role;
    struct stream *stream;
    struct owner_context *context; /* of its authority; NULL until that has been heard */
    struct owner *owner;           /* NULL unless that is its role */
    uint64_t stream_id;            /* 0 until a roster has named it */
    bool is_named;                 /* by a roster in this session */
    struct list link;

    struct copies *copies;
    bool is_intact; /* its RAM has not been lost, or set aside, since it last took a write */
    bool owes_report;
    struct io_task settle;
    struct kept kept;
    struct donor donor;
    struct supply supply; /* of an owner that is a heir */
};

/* Needs the first five fields. Makes a copy of each stream that the scan has found. */
void copies_init(struct copies *copies);

struct copy *copies_find(const struct copies *copies, uint64_t epoch);
/* The copy of that stream whose role is owner, or NULL. */
struct copy *copies_find_owner(const struct copies *copies, uint64_t stream_id);

/* Says which authority the copy is from. */
void copy_set_context(struct copy *copy, struct owner_context *context);

/* A session with that authority has begun, and it has sent all of its rosters. The second call
 * drops the copies that none of those names. */
void copies_begin_session(struct copies *copies, const struct owner_context *context);
void copies_end_sync(struct copies *copies, const struct owner_context *context);

/* Takes a donor's link, whose offer names that epoch. Returns false if no heir here has it. */
bool copies_take_donor(struct copies *copies, struct link *link, uint64_t epoch);

/* Makes, drops and changes copies so that they agree with the roster. Returns the owner of a stream
 * that this node has just opened, or NULL. The name must outlive the copies. */
struct owner *copies_follow(struct copies *copies, struct owner_context *context,
                            const struct roster *roster, const char *volume_name);

/* Answers MESSAGE_SEAL, once all of that copy is logged. */
void copies_seal(struct copies *copies, struct owner_context *context,
                 const struct seal_message *seal);

/* Drops the copies whose parity has failed them, as if this node had lost its RAM. */
void copies_drop_broken(struct copies *copies);

/* `last` is as for owner_stop(). */
void copy_drop(struct copy *copy, const struct roster *last);

/* Ends a keeper's role, for a process that is stopping. Returns whether all is logged by now. */
bool copy_park(struct copy *copy);
