#include "recovery/log_identity.h"

#include "base/units.h"
#include "cluster/messages/volume_info.h"

/* Another coordinator's id counter does not come this close by chance. */
#define NEAR_IDS ((uint64_t)1 << 32)

static const struct conf_volume *find_meant_volume(const struct primary_context *context,
                                                   const struct stream *stream)
{
    EACH_VOLUME (volume, context->conf) {
        if (conf_coordinator_has(&context->coordinator, volume) &&
            volume_id_fits(stream->volume_id, volume->name))
            return volume;
    }
    return NULL;
}

bool log_identity_check(struct replicas *replicas, struct primary_context *context,
                        const struct welcome_message *welcome, uint64_t newest_id,
                        struct objection_message *objection, struct failure *failure)
{
    const char *state = context->coordinator.volume ? "record beside the image" : "`state_dir`";
    uint64_t last_id = welcome->last_id;

    LIST_EACH (replica, &replicas->all, struct replica, link) {
        if (replica->stream->replica_id - last_id < NEAR_IDS)
            newest_id = max_u64(newest_id, replica->stream->replica_id);
    }
    objection->reason = newest_id > last_id ? OBJECTION_NEWER : OBJECTION_FOREIGN;
    objection->newest_id = newest_id;
    if (newest_id > last_id)
        return FAIL(failure,
                    "this node has a stream that is newer than the server's state, so that must be "
                    "an old copy; restore the current %s",
                    state);
    LIST_EACH (replica, &replicas->all, struct replica, link) {
        const struct stream *stream = replica->stream;
        const struct conf_volume *volume;

        if (stream->replica_id > welcome->cluster_id && stream->replica_id <= last_id) {
            replica_assign_context(replica, context);
            continue;
        }
        volume =
            replica->context || stream_is_empty(stream) ? NULL : find_meant_volume(context, stream);
        if (volume)
            return FAIL(failure,
                        "the log of %s has writes to volume %s, but from another server, image or "
                        "cluster; undo the change of its `server` or `backing`, restore its %s, or "
                        "remove that log if its data is not needed",
                        replicas->self->from, volume->name, state);
    }
    return true;
}

void log_identity_settle(struct replicas *replicas)
{
    LIST_EACH (replica, &replicas->all, struct replica, link) {
        if (replica->context)
            continue;
        if (stream_is_empty(replica->stream))
            replica_drop(replica, NULL);
        else
            diag(replicas->streams->io, DIAG_WARNING,
                 "the log keeps %s of writes that no server of this config knows; if they are not "
                 "needed, stop this node cleanly and remove its log",
                 size_text(replica->stream->logged.bytes).text);
    }
}
