/*
 * Which server runs the authority of a volume on Ceph. It is the one that has the image's exclusive
 * lock; Ceph decides that, and fences the last one.
 *
 *     1. The holder writes a *pulse* beside the image four times a lease. Each that succeeds gives
 *        it a *mandate* for one lease from when it was sent.
 *     2. Any other server watches. When the pulse has stood still for a whole mandate, it has Ceph
 *        blocklist the holder and break the lock, and takes that and the record's claim.
 *     3. It reads the record. If a last pulse has slipped in, it waits that mandate out too.
 *
 * The fence keeps the old server from changing anything. The mandate keeps it from renewing leases
 * or answering from its cache, which Ceph never sees. A server that fails in any way closes the
 * image, and starts again as a new Ceph client.
 */
#pragma once

#include "base/diag.h"
#include "base/io/ceph_driver.h"
#include "conf/coordinator.h"
#include "nbdsrv/state/state_backend.h"

struct election;

struct election_handler {
    /* This server runs the authority now, with this state. No other has had a mandate since
     * `old_lease_end_ms`. Returns false to decline. */
    bool (*won)(struct election *election, struct decoder state, uint64_t old_lease_end_ms,
                struct failure *failure);
    void (*deposed)(struct election *election);
    /* Whether no op is left from the last term. */
    bool (*is_idle)(struct election *election);
    /* One of the fields below may have. */
    void (*changed)(struct election *election);
};

enum election_phase {
    ELECTION_CLOSED,
    ELECTION_WATCHING,
    ELECTION_WAITING, /* it has the lock, and the last mandate may still run */
    ELECTION_SERVING,
    ELECTION_CLOSING,
};

struct election {
    struct state_backend backend;

    bool is_known; /* the user's: the image has existed before, so it must not be created */

    /* For the user to read. */
    enum election_phase phase;
    uint64_t leader_lease_until_ms, size, image_id;
    char other_leader[NAME_BYTES]; /* the server that is seen to be alive, and has the lock; or
                                      empty */
    struct failure trouble;        /* or empty */
    bool is_stuck;                 /* waiting will not mend that */

    struct io *io;
    const struct election_handler *handler;
    struct ceph_image *image;
    const struct conf_coordinator *coordinator;
    const struct conf_node *self;
    uint64_t lease_ms;
    struct ceph_job job;
    struct io_timer timer;
    struct diag_limit complaints;
    bool is_busy, wants_save, has_opened, has_lock, is_resigning;
    uint64_t job_since_ms, due_ms;
    struct ceph_lock_view seen;
    uint64_t seen_ms, seen_count; /* since when, and how often in a row */
    uint64_t old_lease_end_ms, heartbeat_count;
    uint8_t *record;
    size_t record_length;
};

/* Needs a zeroed one. A read-only volume has nothing to elect: each server wins, for as long as no
 * other writes a pulse. */
void election_start(struct election *election, struct io *io, struct ceph_image *image,
                    const struct conf_coordinator *coordinator, const struct conf_node *self,
                    uint64_t lease_ms, const struct election_handler *handler);

/* Ends this server's term, if it has one, for that reason. It stands again. */
void election_step_down(struct election *election, const char *reason);

/* Ends it for good, so that the standby need not wait. Returns whether the image is closed by now.
 */
bool election_resign(struct election *election);

/* How long Ceph has left a call unanswered. */
uint64_t election_wait_ms(const struct election *election);
