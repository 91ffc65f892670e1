#include "nbdsrv/coordinator/writer/writer_status.h"

static json_t *name_or_null(const char *name)
{
    return name[0] ? status_string(name) : json_null();
}

void writer_status_report(const struct one_writer *one, struct node_status *status)
{
    const struct writer_record *record = &one->record;
    const char *volume = one->conf->name;
    json_t *fenced = json_array(), *moved_from = json_array();

    for (size_t i = 0; i < record->former_count; i++) {
        const char *name = record->formers[i].host.name;

        json_array_append_new(record->formers[i].is_fenced ? fenced : moved_from,
                              status_string(name));
        if (record->formers[i].is_fenced)
            status_add_warning(status, "volume %s: " FENCED_ADVICE, volume, name, volume, name);
    }
    status_extend_volume(status, json_pack("{ss so so so so}", "writers",
                                           conf_writers_names[one->is_enforced], "writer",
                                           name_or_null(record->writer.name), "moving_to",
                                           name_or_null(record->successor), "moved_from",
                                           moved_from, "fenced", fenced));
}
