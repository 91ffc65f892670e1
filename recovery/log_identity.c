#include "recovery/log_identity.h"

#include "base/units.h"
#include "cluster/messages/volume_info.h"

/* No other authority's counter comes this near by chance. */
#define NEAR_EPOCHS ((uint64_t)1 << 32)

static const struct conf_volume *find_meant_volume(const struct owner_context *context,
                                                   const struct stream *stream)
{
    EACH_VOLUME (volume, context->conf) {
        if (conf_authority_has(&context->authority, volume) &&
            volume_id_fits(stream->volume_id, volume->name))
            return volume;
    }
    return NULL;
}

bool lineage_claim(struct copies *copies, struct owner_context *context,
                   const struct welcome_message *welcome, uint64_t newest_epoch,
                   struct objection_message *objection, struct failure *failure)
{
    const char *state = context->authority.volume ? "record beside the image" : "`state_dir`";
    uint64_t last_epoch = welcome->last_id;

    LIST_EACH (copy, &copies->all, struct copy, link) {
        if (copy->stream->epoch - last_epoch < NEAR_EPOCHS)
            newest_epoch = max_u64(newest_epoch, copy->stream->epoch);
    }
    objection->reason = newest_epoch > last_epoch ? OBJECTION_NEWER : OBJECTION_FOREIGN;
    objection->newest_id = newest_epoch;
    if (newest_epoch > last_epoch)
        return FAIL(failure,
                    "this node has a stream that is newer than the server's state, so that must be "
                    "an old copy; restore the current %s",
                    state);
    LIST_EACH (copy, &copies->all, struct copy, link) {
        const struct stream *stream = copy->stream;
        const struct conf_volume *volume;

        if (stream->epoch > welcome->cluster_id && stream->epoch <= last_epoch) {
            copy_set_context(copy, context);
            continue;
        }
        volume =
            copy->context || stream_is_empty(stream) ? NULL : find_meant_volume(context, stream);
        if (volume)
            return FAIL(failure,
                        "the log of %s has writes to volume %s, but from another server, image or "
                        "cluster; undo the change of its `server` or `backing`, restore its %s, or "
                        "remove that log if its data is not needed",
                        copies->self->from, volume->name, state);
    }
    return true;
}

void lineage_settle(struct copies *copies)
{
    LIST_EACH (copy, &copies->all, struct copy, link) {
        if (copy->context)
            continue;
        if (stream_is_empty(copy->stream))
            copy_drop(copy, NULL);
        else
            diag(copies->streams->io, DIAG_WARNING,
                 "the log keeps %s of writes that no server of this config knows; if they are not "
                 "needed, stop this node cleanly and remove its log",
                 size_text(copy->stream->logged.bytes).text);
    }
}
