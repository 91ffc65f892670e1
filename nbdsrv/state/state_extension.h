/*
 * Encodes and decodes the extension of a server's state file, which follows the part that version 1
 * reads (state.h). It records how far the state is trusted, and which stores the server knows. See
 * docs/internals/disk-format.md.
 */
#pragma once

#include "nbdsrv/state/state_verifier.h"
#include "nbdsrv/store/identity.h"

struct known_store {
    char name[NAME_BYTES]; /* of its volume */
    uint64_t id;           /* of the volume; on Ceph, of its coordinator, or 0 if not served here */
    struct store_record record;
    uint64_t map_term; /* the run that last kept the volume's change map; 0 if there is no map */
};

struct state_extension {
    bool is_present; /* false if an older release wrote the state */
    struct trust trust;
    uint64_t state_inode; /* of the file that it was written to */
    size_t store_count;
    struct known_store *stores; /* the user gives it room for CONF_VOLUMES_MAX */
};

/* Returns false if it is malformed. */
bool state_extension_decode(struct state_extension *extension, struct decoder bytes);

void state_extension_encode(const struct state_extension *extension, struct encoder *bytes);

const struct known_store *state_extension_find(const struct state_extension *extension,
                                               const char *volume);
