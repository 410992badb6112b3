/* The client library of plantwd. Build with `pkg-config --cflags --libs plantwd`.
 *
 * A handle may move between threads, but only one may use it at a time, and a child of fork() must
 * open its own. Strings end in NUL. A function that returns a handle gives NULL and sets errno when
 * it fails. One that returns int gives a negative errno, and -EINVAL for a NULL handle.
 */
#ifndef PLANTWD_H
#define PLANTWD_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

typedef struct plantwd_task plantwd_task;
typedef struct plantwd_messages plantwd_messages;

/* Uses the key file that $PLANTWD_KEY names, if that is set. Otherwise the task beats to this
 * machine's daemon, in $PLANTWD_RUN_DIR or else /run/plantwd. No daemon need be running yet, and the
 * handle works on through its restarts. */
plantwd_task *plantwd_open(const char *name);

/* Beats straight to the replicas, with a file from `plantwd keygen --task`. Starts one thread. */
plantwd_task *plantwd_open_with_key(const char *name, const char *key_file);

/* Says that the task is alive. Never blocks or allocates. It fails if the beat could not be handed
 * on, as when no daemon runs; success does not promise that anyone has heard it. */
int plantwd_beat(plantwd_task *task);

/* All that a control loop needs. A daemon that is away is no reason to stop controlling. */
#define PLANTWD_HEARTBEAT(task) ((void)plantwd_beat(task))

/* Beats, and sets the phase that rules read with PHASE. Across a network this and the next two wait
 * for the daemons to confirm, for at most 200 ms. */
int plantwd_set_phase(plantwd_task *task, int32_t phase);

/* Says that the task has found itself at fault. It counts as failed until its next beat. */
int plantwd_raise_error(plantwd_task *task);

/* Says that the task is ending on purpose, which is a failure too unless it is `optional`. Frees the
 * handle, whatever it returns. */
int plantwd_sign_off(plantwd_task *task);

/* Frees the handle and says nothing: to its watchdogs the task has fallen silent. NULL is allowed. */
void plantwd_close(plantwd_task *task);

/* Begins to collect what rules send to a task of this machine, or to a mailbox. The daemon must be
 * running. It is found again after a restart; what is sent in between is missed. */
plantwd_messages *plantwd_listen(const char *name);

enum {
    PLANTWD_NOTHING = 0, /* The time is up. */
    PLANTWD_NUMBER = 1,  /* From SEND; *number is set. */
    PLANTWD_WARNING = 2  /* From WARN. */
};

/* Waits for the next message: not at all for 0 ms, and without limit for less. */
int plantwd_receive(plantwd_messages *messages, int timeout_ms, int32_t *number);

/* Frees the handle. NULL is allowed. */
void plantwd_stop_listening(plantwd_messages *messages);

#ifdef __cplusplus
}
#endif

#endif
