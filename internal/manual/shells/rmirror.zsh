#compdef rmirror
# Completion for rmirror in zsh. `rmirror complete` prints the candidates, or :paths.
_rmirror() {
	local -a offers
	offers=(${(f)"$("${(Q)words[1]}" complete -- "${(@Q)words[2,CURRENT]}" 2>/dev/null)"})
	if [[ $offers[1] == :paths ]]; then
		compset -P '--*='
		_files
	else
		compadd -a offers
	fi
}
if [[ $funcstack[1] == _rmirror ]]; then _rmirror "$@"; else compdef _rmirror rmirror; fi
