# Evaluates one expression per line of input. Each gives a numeric vector, which goes to the file
# named on the command line; the reply is the seconds that it took.
output <- commandArgs(trailingOnly = TRUE)[1]
input <- file("stdin", "r")
while (length(line <- readLines(input, 1))) {
  start <- Sys.time()
  value <- eval(parse(text = line), globalenv())
  seconds <- as.numeric(Sys.time() - start, units = "secs")
  writeBin(as.numeric(value), output)
  cat(seconds, "\n")
  flush(stdout())
}
