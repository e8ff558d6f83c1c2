# Writes the files in this folder, so that the tests need no R. The data are made up.
library(unmarked)
library(bit64)
y <- rbind(a = c(0, 1, 1, 0), b = c(0, 0, 1, 0), c = c(0, 0, 0, 0), d = c(1, 1, 0, 1))
clock <- c("2022-06-01 23:30", "2022-01-02 00:10")
types <- data.frame(
  tokyo = as.POSIXct(clock, tz = "Asia/Tokyo"), unzoned = .POSIXct(c(0, 3600), tz = ""),
  tag = as.integer64(c("9007199254740993", NA)), change = as.integer64(c(1, -2))
)
types$denver <- as.POSIXlt(clock, tz = "America/Denver")
removal <- unmarkedFrameMPois(y, type = "removal")
false_positives <- unmarkedFrameOccuFP(y, type = c(2, 2, 0))
disguised <- as(removal, "unmarkedFrame")
skipping <- unmarkedFramePCO(y, numPrimary = 2, primaryPeriod = cbind(rep(1L, 4), 3L))
timed <- unmarkedFrameOccuTTD(y, surveyLength = 5)
shuffled <- list(y = y, occ.covs = data.frame(cover = 1:4, row.names = c("d", "c", "b", "a")))
save(types, removal, false_positives, disguised, skipping, timed, shuffled, file = "objects.RData")

frame <- unmarkedFrameOccu(y)
fitted <- occu(~1 ~ 1, frame)
regression <- glm(y[, 1] ~ y[, 2])
bytes <- as.raw(1:3)
save(fitted, regression, bytes, frame, file = "workspace.RData")
