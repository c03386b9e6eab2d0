#!/bin/bash
# Runs in the guest, for guest.py. It reads the name of a script in /host from the second serial port, runs that, and leaves
# the output and then the exit status beside it.
exec </dev/ttyS1
stty raw -echo
: >/host/ready
while read -r job; do
    {
        bash -e -o pipefail "/host/$job" </dev/null >"/host/$job.output" 2>&1
        echo $? >"/host/$job.status"
    } &
done
