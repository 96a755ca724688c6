# Runs the test's commands. They come over a serial port, so they need no network.
exec </dev/ttyS1 >/dev/ttyS1 2>&1
stty raw -echo
echo "<booted $(cat /run/booted-system/version)>"
while read -r number command; do
    echo "<begin $number>"
    sh -ec "$command" </dev/null
    echo "<end $number>$?"
done
