# Completion for rmirror in fish. `rmirror complete` prints the candidates, or :paths.
function __rmirror_complete
    set -l words (commandline -opc)
    set -l word (commandline -ct)
    set -l offers ($words[1] complete -- $words[2..] "$word" 2>/dev/null)
    if test "$offers[1]" = :paths
        __fish_complete_path "$word"
    else
        string join \n -- $offers
    end
end
complete -c rmirror -f -a '(__rmirror_complete)'
