/* Decides whether a backing store belongs to a volume. docs/stores.md has the rules as a table. */
#pragma once

#include "base/io/store_driver.h"
#include "cluster/messages/volume_info.h"
#include "conf/conf.h"

/* What the state keeps of a store. */
struct store_record {
    struct store_identity identity; /* of type STORE_UNKNOWN if an older release wrote the state */
    uint64_t former_mark; /* the volume id in a mark that the store had when it was accepted */
    bool was_displaced;   /* it went missing while it was served, so no copy can be up to date */
};

struct store_expectation {
    const struct conf_volume *conf;
    const struct volume_info *info;
    const struct store_record *record;
    uint64_t cluster_id;
    const char *backing; /* as the config had it when the store was accepted */
    bool is_dirty;       /* the volume has streams */
    bool was_served;     /* by this process, so no copy can be up to date */
    bool has_moved;      /* the state file is a copy too, as after a move to another host */
};

enum store_match {
    STORE_IS_SAME,
    STORE_IS_COPY,    /* a copy of the file, which may replace it */
    STORE_IS_FOREIGN, /* refused unless the operator accepts it */
    STORE_IS_UNFIT,   /* always refused, as when it is too small for the dirty data */
};

/* For STORE_IS_FOREIGN and STORE_IS_UNFIT, `reason` says what differs. */
enum store_match identity_judge(const struct store_expectation *expected,
                                const struct store_facts *facts, struct failure *reason);

/* Whether both are known to be the same file or device. */
bool identity_matches(const struct store_identity *a, const struct store_identity *b);
