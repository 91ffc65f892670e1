/*
 * A holder is a member of the cluster that has copies of streams: its own, those that it keeps, and
 * those that it has inherited. It ties a log, a session with each authority, and the copies
 * together.
 *
 * deferd is a holder with a cache on top. nbdsrv runs one, which joins it like any other node, when
 * it keeps streams. `deferctl recover --log` runs one in the name of a client that is gone.
 */
#pragma once

#include "cluster/messages/volume_info.h"
#include "recovery/log_file.h"
#include "recovery/membership.h"

#define HOLDER_VOLATILE_LOG                                                                        \
    "the log %s is on tmpfs, so a power cut loses flushed writes; put it on a disk"

/* For the cache on top. `volume` is an index into the config's volumes. */
struct holder_handler {
    void (*began)(struct holder *holder, size_t volume); /* a session, which voids all leases */
    void (*described)(struct holder *holder, size_t volume, const struct volume_info *info,
                      bool read_only);
    /* `owner` is NULL if the node had no room for the stream after all. */
    void (*opened)(struct holder *holder, size_t volume, struct owner *owner);
    enum verdict (*message)(struct holder *holder, size_t volume, const struct message *message);
    void (*changed)(struct holder *holder); /* anything that a request may be waiting for */
};

struct holder_options {
    const struct conf *conf;
    const struct conf_node *node;
    struct link_pool *links;
    struct page_pool *pages;
    uint64_t ram_pages;                   /* for unlogged data */
    const struct holder_handler *handler; /* or NULL */
    bool is_stand_in; /* creates no log, takes no new duty, and never displaces a live node */
};

struct holder {
    /* For the cache on top to use. */
    struct hello hello;
    struct counters counters;

    struct holder_options options;
    struct io *io;
    const struct conf_node *self; /* in the config; a stand-in's `node` has another log */
    struct list memberships;
    struct membership *by_authority[AUTHORITIES_MAX];
    bool has_heard_all;
    struct log_file file;
    struct log log;
    bool log_is_damaged;
    struct streams streams;
    struct peers peers;
    struct keeper keeper;
    struct destage_pool destage;
    struct copies copies;
    uint64_t *volume_ids;
    struct pool roster_pool;
    struct io_task review;

    /* For leave.c. */
    void (*left)(struct holder *holder, bool is_clean);
    struct io_timer leave_timer;
    uint64_t leave_progress_ms, leave_extents;
    bool is_leaving, is_parking;
};

/* How many pages a holder can take from the pool. */
size_t holder_pages_needed(uint64_t ram_pages);

/* Needs a zeroed holder. Opens and scans the log, which blocks. */
bool holder_open(struct holder *holder, const struct holder_options *options,
                 struct failure *failure);
void holder_join(struct holder *holder);

/* The config has grown. */
void holder_grow(struct holder *holder);

/* Welcomes or refuses a LINK_KEEPER or LINK_SUPPLY. */
void holder_visit(struct holder *holder, struct link *link, const struct hello *hello);

/* After holder_join(). NULL only at a server that cannot run the volume's authority. */
struct membership *holder_membership(const struct holder *holder, const struct conf_volume *volume);

/* A session that some volume needs and that is not up, or NULL. */
const struct session *holder_find_absent(const struct holder *holder);

/* Whether one of its authorities has that id. */
bool holder_knows_authority(const struct holder *holder, uint64_t id);

/* For membership.c: the authority has given its whole account. */
void holder_take_sync(struct holder *holder, const struct membership *membership);

bool holder_can_write_through(const struct holder *holder, const struct session *session);

/* Whether a stream opened now would have a log and a keeper, as far as its mode needs them. */
bool holder_can_open(const struct holder *holder, const struct conf_volume *volume);

/* Whether writes that this node answered in a stream which it no longer owns may still be in their
 * keeper's RAM alone. */
bool holder_awaits_takeover(const struct holder *holder, const struct conf_volume *volume);

/* Whether a roster counts on this node's log. */
bool holder_is_needed(const struct holder *holder);

/* Adds to `status`; in report.c. */
void holder_report(const struct holder *holder, struct node_status *status);

/* Answers MESSAGE_DISCARD; in report.c. */
void holder_discard(struct holder *holder, struct owner *owner);

/* Takes a step towards having all copies logged, with no keeper's duty left; in leave.c. Returns
 * whether that is so. */
bool holder_park(struct holder *holder);

/* Gives all leases back; in leave.c. */
void holder_say_goodbye(struct holder *holder);

/*
 * Destages, gives all duties up and says goodbye; in leave.c. When that stops making progress, or
 * on a second call, it logs what it still has instead. `is_clean`: none of that was its own.
 */
void holder_leave(struct holder *holder, void (*left)(struct holder *holder, bool is_clean));
