#include "nbdsrv/store/identity.h"

#include <inttypes.h>

bool identity_matches(const struct store_identity *a, const struct store_identity *b)
{
    if (a->type != b->type)
        return false;
    if (a->type == STORE_DEVICE)
        return a->serial[0] && strcmp(a->serial, b->serial) == 0;
    /* A file system soon gives a deleted file's inode to another. */
    return a->type == STORE_FILE && a->inode == b->inode &&
           (a->birth_ns == b->birth_ns || !a->birth_ns || !b->birth_ns);
}

static bool check_mark(const struct store_expectation *expected, const struct store_facts *facts,
                       struct failure *reason)
{
    const struct store_record *record = expected->record;
    const struct store_mark *mark = &facts->mark;

    if (!mark->volume_id || (mark->volume_id == record->former_mark &&
                             identity_matches(&record->identity, &facts->identity)))
        return true;
    if (mark->cluster_id != expected->cluster_id)
        return FAIL(reason, "it has the mark of another cluster or server (%016" PRIx64 ")",
                    mark->cluster_id);
    /* An older release gives a volume a new id without marking its store again. */
    return mark->volume_id == expected->info->id ||
           (record->identity.type == STORE_UNKNOWN &&
            volume_id_fits(mark->volume_id, expected->conf->name)) ||
           FAIL(reason, "it has the mark of another volume");
}

static bool check_size(const struct store_expectation *expected, const struct store_facts *facts,
                       struct failure *reason)
{
    return facts->size == expected->info->size ||
           FAIL(reason, "it has %" PRIu64 " bytes, and the volume %" PRIu64, facts->size,
                expected->info->size);
}

static bool check_copy(const struct store_expectation *expected, const struct store_facts *facts,
                       struct failure *reason)
{
    if (expected->was_served || expected->record->was_displaced)
        return FAIL(reason, "another file has taken its place while it was served");
    if (facts->is_blank)
        return FAIL(reason, "it is another file, and blank");
    if (expected->is_dirty && !expected->has_moved)
        return FAIL(reason, "it is another file, and the volume may have dirty data");
    return facts->mark.volume_id || check_size(expected, facts, reason);
}

static bool check_device(const struct store_identity *known, const struct store_identity *found,
                         struct failure *reason)
{
    return !known->serial[0] ||
           FAIL(reason, "it is the device \"%s\", and not \"%s\"",
                found->serial[0] ? found->serial : "(no identity)", known->serial);
}

enum store_match identity_judge(const struct store_expectation *expected,
                                const struct store_facts *facts, struct failure *reason)
{
    const struct store_identity *known = &expected->record->identity, *found = &facts->identity;

    if (facts->size < expected->info->size) {
        check_size(expected, facts, reason);
        return expected->is_dirty || facts->size == 0 ? STORE_IS_UNFIT : STORE_IS_FOREIGN;
    }
    if (strcmp(expected->backing, expected->conf->backing_as_written) != 0) {
        failure_set(reason, "`backing` was \"%s\", and the volume may have dirty data for that",
                    expected->backing);
        return STORE_IS_FOREIGN;
    }
    if (!check_mark(expected, facts, reason))
        return STORE_IS_FOREIGN;
    if (identity_matches(known, found))
        return STORE_IS_SAME;
    if (known->type != STORE_UNKNOWN && known->type != found->type) {
        failure_set(reason, "it is another kind of store than before");
        return STORE_IS_FOREIGN;
    }
    if (known->type == STORE_FILE)
        return check_copy(expected, facts, reason) ? STORE_IS_COPY : STORE_IS_FOREIGN;
    /* Only the size is left to compare. An NBD store's connection has already checked it. */
    return check_device(known, found, reason) &&
                   (!expected->is_dirty || expected->was_served || found->type == STORE_NBD ||
                    facts->mark.volume_id || check_size(expected, facts, reason))
               ? STORE_IS_SAME
               : STORE_IS_FOREIGN;
}
