"""The table of commands and options, from which parsing, help and completion all work."""

from bwtar.records import Record


class Option(Record):
    flags: tuple[str, ...]  # the long one last; it names the value
    help: str
    value: str = ""  # what it takes, if anything
    repeats: bool = False

    @property
    def key(self) -> str:
        return self.flags[-1][2:].replace("-", "_")


class Argument(Record):
    key: str
    help: str
    many: bool = False  # any number, including none


class Command(Record):
    names: tuple[str, ...]
    handler: str  # module.function in `handlers`
    help: str
    arguments: tuple[Argument, ...]
    options: tuple[Option, ...]
    examples: tuple[str, ...]


def _option(flags: str, help: str, repeats: bool = False) -> Option:
    words = flags.split()
    value = "" if words[-1].startswith("-") else words.pop()
    return Option(tuple(words), help, value, repeats)


_TALK = (
    _option("-v --verbose", "Name each member, and say how each block is coded."),
    _option("-q --quiet", "Show no progress and no notes."),
)
_RESOURCES = (
    _option("-j --jobs N", "Work on N blocks at once. Default: the cores allowed."),
    _option("--memory SIZE", "Use fewer jobs to stay within SIZE. Default: the memory allowed."),
)
_SCHEDULER = _option("--scheduler ADDRESS", "Do block work on a Dask cluster.")
_DIRECTORY = _option("-C --directory DIR", "Work relative to DIR.")
_NAMES = (
    _option("--exclude GLOB", "Leave out what matches. Repeatable.", repeats=True),
    _option("-X --exclude-from FILE", "Leave out what the globs in FILE match.", repeats=True),
    _option("-T --files-from FILE", "Read more names from FILE, or - for input.", repeats=True),
    _option("--null", "Names in lists end with NUL, not with a newline."),
)
_SELECTION = (*_NAMES, _option("--no-recursion", "A folder's name does not cover what is in it."))
_CODING = (
    _option(
        "--codec [GLOB=]NAME",
        "A pipeline from 'bwtar codecs', several to try (A,B), or auto. Repeatable.",
        True,
    ),
    _option("--filters NAMES", "auto (the default), none, or a list such as repeats,x86."),
    _option("--fastest", "zstd: the soonest to pack and to unpack, and the largest."),
    _option("--fast", "Shorter sorts, a quicker coder: sooner, and larger."),
    _option("--best", "Large blocks, and the smallest of several pipelines."),
    _option("--max", "--best, and context mixing: the smallest, and slow both ways."),
    _option("-b --block-size SIZE", "The largest block, such as 16M."),
    _option("--verify", "Decode every block again before committing."),
    _option("--reproducible", "Zero the owners, and clamp times to SOURCE_DATE_EPOCH."),
)
_INPUTS = (
    _DIRECTORY,
    *_NAMES,
    _option("--stdin-name NAME", "Also store standard input, as the member NAME."),
    _option("--stdin-from COMMAND", "Store its output under --stdin-name, if it succeeds."),
    _option("--no-recursion", "Store folders without what is in them."),
    _option("--exclude-caches", "Leave out what is in folders with a CACHEDIR.TAG."),
    _option("--ignore-changed", "Only note files that change or vanish meanwhile."),
    _option("--dereference", "Store what symlinks point to."),
    _option("--one-file-system", "Do not enter other file systems."),
)
_FORCE = _option("--force", "Replace snapshots, or a file that is not a bwtar archive.")
_OVERWRITE = _option("--overwrite", "Write over the old file in place: it is lost on a failure.")
_KEYS = (
    _option("--passphrase-file FILE", "Read the passphrase here, not from BWTAR_PASSPHRASE."),
    _option("--identity FILE", "An age or SSH private key. Repeatable.", repeats=True),
)
_PROTECTION = (
    _option("--encrypt", "Encrypt to a passphrase."),
    _option("--recipient KEY", "Encrypt to an age or SSH public key, or a file of them.", True),
    _option("--parity PERCENT", "Add data that repairs damage, such as 5%."),
    *_KEYS,
)
_REKEYING = (
    _option("--new-passphrase-file FILE", "Encrypt to the passphrase here, not to the old one."),
    *_PROTECTION,
)
_AT = _option("--at STATE", "A state: its number, -1 for the one before the last, or a date.")
_SALVAGE = _option("--salvage", "Ignore the index, and recover all that is intact.")
_JSON = _option("--json", "Print JSON.")

_ARCHIVE = Argument("archive", "The archive: a path, a URL, or - for standard input.")
_MEMBERS = Argument("members", "Names, folders or globs. Default: all.", many=True)
_PATHS = Argument("paths", "Files and folders to store.", many=True)

COMMANDS = (
    Command(
        ("c", "create"),
        "writing.create",
        "Create an archive.",
        (Argument("archive", "The archive to write, or - for standard output."), _PATHS),
        (*_CODING, *_INPUTS, *_PROTECTION, _FORCE, _OVERWRITE, *_RESOURCES, _SCHEDULER, *_TALK),
        (
            "bwtar c src.bwtar src",
            "bwtar c --best --exclude '*.o' src.bwtar src",
            "bwtar c src.bwtar src --codec '*.txt=wfc' --codec wzip",
        ),
    ),
    Command(
        ("a", "add"),
        "writing.add",
        "Add or replace members, without recompressing the rest.",
        (Argument("archive", "The archive to add to. It is created if it is missing."), _PATHS),
        (
            _option("-u --update", "Take only files that are new or have changed."),
            *(*_CODING, *_INPUTS, *_PROTECTION, *_RESOURCES, _SCHEDULER, *_TALK),
        ),
        ("bwtar a src.bwtar src/notes.txt", "bwtar a --update src.bwtar src"),
    ),
    Command(
        ("x", "extract"),
        "reading.extract",
        "Extract all members, or some.",
        (_ARCHIVE, _MEMBERS),
        (
            _option("-C --directory DIR", "Extract into DIR, which is created if need be."),
            _option("-O --to-stdout", "Write the files' data to standard output."),
            _option("-k --keep-old-files", "Keep existing files, and report each as an error."),
            _option("--skip-old-files", "Keep existing files, silently."),
            _option("--strip-components N", "Drop the first N parts of each name."),
            _option("--numeric-owner", "Restore owners by number, not by name."),
            _option("--no-same-owner", "Do not restore owners, even as root."),
            _option("--no-same-permissions", "Let the umask and inherited permissions apply."),
            _option("--keep-directory-symlink", "Follow existing symlinks to folders."),
            _option("--overwrite", "Write over existing files in place."),
            *(_AT, _SALVAGE, *_SELECTION, *_KEYS, *_RESOURCES, _SCHEDULER, *_TALK),
        ),
        (
            "bwtar x src.bwtar -C restored",
            "bwtar x src.bwtar 'src/*.txt' -C texts",
            "bwtar x -O src.bwtar src/notes.txt",
        ),
    ),
    Command(
        ("l", "list"),
        "listing.list_members",
        "List members.",
        (_ARCHIVE, _MEMBERS),
        (
            _option("--names", "Print only the names; with --null, exactly and NUL-ended."),
            _option("--tree", "Show a tree with the size of each folder."),
            _option("--json", "Print one JSON object for each member."),
            _option("--sort KEY", "name (the default), size (largest first) or time (newest)."),
            _option("--numeric-owner", "Show owners by number."),
            *(_AT, _SALVAGE, *_SELECTION, *_KEYS, *_RESOURCES, *_TALK),
        ),
        ("bwtar l src.bwtar", "bwtar l --tree --sort size src.bwtar", "bwtar l --json src.bwtar"),
    ),
    Command(
        ("t", "test"),
        "reading.test",
        "Check every byte, and decode every block.",
        (_ARCHIVE,),
        (_AT, *_KEYS, *_RESOURCES, _SCHEDULER, *_TALK),
        ("bwtar t src.bwtar",),
    ),
    Command(
        ("i", "inspect"),
        "inspecting.inspect",
        "Show how each block is coded.",
        (_ARCHIVE,),
        (_JSON, _AT, *_KEYS, *_RESOURCES, *_TALK),
        ("bwtar i src.bwtar", "bwtar i --json src.bwtar"),
    ),
    Command(
        ("diff",),
        "reading.diff",
        "Compare members with the files on disk.",
        (_ARCHIVE, _MEMBERS),
        (_AT, _DIRECTORY, *_SELECTION, *_KEYS, *_RESOURCES, *_TALK),
        ("bwtar diff src.bwtar", "bwtar diff src.bwtar -C restored"),
    ),
    Command(
        ("grep",),
        "grep.grep",
        "Print the lines that hold a fixed string.",
        (Argument("text", "The string to find."), _ARCHIVE, _MEMBERS),
        (
            _option("-c --count", "Print the number of matching lines in each file."),
            _option("-l --files-with-matches", "Print only the names of files that match."),
            _option("-n --line-number", "Print line numbers."),
            _option("-q --quiet", "Print nothing; the exit code tells."),
            *(_AT, *_NAMES, *_KEYS, *_RESOURCES),
        ),
        ("bwtar grep -n TODO src.bwtar", "bwtar grep -l TODO src.bwtar '*.txt'"),
    ),
    Command(
        ("convert",),
        "converting.convert",
        "Convert from tar or zip, to tar, or to other settings.",
        (
            Argument("source", "A tar, zip or bwtar file, or - for standard input."),
            Argument("target", "The file to write, or - for standard output."),
        ),
        (
            _option("--to FORMAT", "bwtar or tar. Default: from the target's name."),
            *(*_CODING, _option("--force", "Replace an existing file of any kind.")),
            _option("--decrypt", "Let the target of an encrypted source be unencrypted."),
            *(_OVERWRITE, _AT, *_NAMES[:2], *_REKEYING, *_RESOURCES, *_TALK),
        ),
        (
            "bwtar convert src.bwtar src.tar",
            "bwtar convert src.tar again.bwtar",
            "bwtar convert --best src.bwtar small.bwtar",
        ),
    ),
    Command(
        ("snapshot",),
        "history.snapshot",
        "Record the present state of some paths, deletions included.",
        (Argument("archive", "The archive of snapshots. It is created if it is missing."), _PATHS),
        (*_CODING, *_INPUTS, *_PROTECTION, *_RESOURCES, _SCHEDULER, *_TALK),
        ("bwtar snapshot nightly.bwtar src",),
    ),
    Command(
        ("log",),
        "history.log",
        "Show the states that an archive holds.",
        (_ARCHIVE,),
        (_option("--json", "Print one JSON object for each state."), *_KEYS, *_RESOURCES, *_TALK),
        ("bwtar log nightly.bwtar",),
    ),
    Command(
        ("rm",),
        "history.remove",
        "Delete members.",
        (
            Argument("archive", "The archive to delete from."),
            Argument("members", "Names, folders or globs.", many=True),
        ),
        (*_NAMES, *_KEYS, *_RESOURCES, *_TALK),
        ("bwtar rm src.bwtar src/main.o",),
    ),
    Command(
        ("prune",),
        "history.prune",
        "Drop older states, and reclaim their space.",
        (Argument("archive", "The archive to write anew."),),
        (
            _option("--keep-last N", "Keep the newest N states. Snapshots need it."),
            *(*_CODING[:-1], *_REKEYING, *_RESOURCES, *_TALK),
        ),
        ("bwtar prune nightly.bwtar --keep-last 7",),
    ),
    Command(
        ("repair",),
        "repairing.repair",
        "Mend damage from the archive's parity. It needs no key.",
        (Argument("archive", "The archive to mend."),),
        (*(key._replace(help="Ignored.") for key in _KEYS), *_RESOURCES, *_TALK),
        ("bwtar c --parity 5% safe.bwtar src", "bwtar repair safe.bwtar"),
    ),
    Command(
        ("mount",),
        "mounting.mount",
        "Show an archive as a read-only folder, until 'fusermount3 -u DIR'.",
        (Argument("archive", "The archive: a path or a URL."), Argument("dir", "An empty folder.")),
        (_option("-f --foreground", "Stay in the foreground."), _AT, *_KEYS, *_RESOURCES, *_TALK),
        ("bwtar mount src.bwtar view",),
    ),
    Command(
        ("codecs",),
        "codecs.show_codecs",
        "List the pipelines, or try them all on your files.",
        (Argument("files", "Files to measure each pipeline on.", many=True),),
        (_option("-b --block-size SIZE", "The largest block, such as 16M."), _JSON, *_TALK),
        ("bwtar codecs", "bwtar codecs src/notes.txt"),
    ),
    Command(
        ("precompile",),
        "codecs.precompile",
        "Compile every kernel now, and not on first use.",
        (),
        (*_RESOURCES, *_TALK),
        ("bwtar precompile",),
    ),
)


def command_named(name: str) -> Command | None:
    return next((command for command in COMMANDS if name in command.names), None)
