import pytest

from bwtar.archive.write.options import PackOptions
from bwtar.errors import UsageError


def names(options, path):
    return [str(codec) for codec in options.settings_for(path).codecs]


def test_lists_of_codecs_stand_alone_or_after_a_glob():
    options = PackOptions(["*.o=lzw-fp:bits=16,mtf:rule=ts0", "a,b=c=auto", "wfc, wzip,wfc"])
    assert names(options, b"main.o") == ["lzw-fp:bits=16", "mtf:rule=ts0"]
    assert names(options, b"a,b=c") == []
    assert names(options, b"other") == ["wfc", "wzip"]


@pytest.mark.parametrize("text", ["wfc,", "wfc,zip", "auto,wfc", "*=wfc,fpa:bits=9", ",wfc"])
def test_a_bad_list_is_refused(text):
    with pytest.raises(UsageError):
        PackOptions(text)


def test_a_given_block_size_holds_for_long_blocks_too():
    assert PackOptions().long_block_size > PackOptions().block_size
    given = PackOptions(block_size="1M")
    assert given.long_block_size == given.block_size == 1 << 20


def test_an_unknown_level_names_them_all():
    with pytest.raises(UsageError) as caught:
        PackOptions(level="9")
    assert caught.value.hint == "choose fastest, fast, default, best or max"
