/* Reports who may write a volume, for `deferctl status` and the metrics. */
#pragma once

#include "cluster/status.h"
#include "nbdsrv/coordinator/writer/one_writer.h"

/* Call this right after status_add_server_volume(). */
void writer_status_report(const struct one_writer *one, struct node_status *status);
