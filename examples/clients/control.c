/* cc control.c $(pkg-config --cflags --libs plantwd) -o control */
#include <plantwd.h>
#include <stdio.h>
#include <unistd.h>

int main(void)
{
    plantwd_task *task = plantwd_open("control");
    if (!task) {
        perror("plantwd_open");
        return 1;
    }
    for (;;) {
        usleep(10000); /* Read the sensors, compute, and write the actuators. */
        PLANTWD_HEARTBEAT(task);
    }
}
